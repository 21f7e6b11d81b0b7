"""Files shaped like public ones, in which something else could be taken for a gain or a metre."""

import re
from pathlib import Path

import h5py
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io
from scipy.spatial.distance import pdist

import sere
from sere.pathloss import ThreeSlope
from tests.support import ROOT

CASES = ROOT / "tests/data/cases/misread"
pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def of_gains(file, unit="db", antennas=4, **keys):
    keys = {"gains_axes": "user,station"} | keys
    return sere.Network.from_files(gains=file, gains_unit=unit, antennas=antennas, **keys)


def mean_rate(net):
    return round(sere.estimate(net, "sere").rate.mean(), 3)


def following_the_advice(read, *arguments, **keys):
    """The refusal's message, and what comes of doing as it says."""
    with pytest.raises(ValueError, match="set ") as refusal:
        read(*arguments, **keys)
    key, value = re.search(r"set (\w+)(?: to |=)([^\s;]*[^\s;,.])", str(refusal.value)).groups()
    return str(refusal.value), read(*arguments, **keys, **{key: value})


@pytest.mark.parametrize(
    ("name", "named", "rate"),
    [
        ("not_heard_100.csv", "row 2, column 2 ('AP2'): 100 would be", 12.914),
        ("nan_no_path.npy", "the entry (1, 2), counted from 0: nan", 6.926),
    ],
)
def test_the_advice_leads_to_the_right_rate(name, named, rate):
    message, net = following_the_advice(of_gains, CASES / name)
    assert named in message
    assert mean_rate(net) == rate


@pytest.mark.parametrize(
    ("name", "rate"),
    [("rssi_room.txt", 14.958), ("height_floor.csv", 15.124)],
)
def test_other_columns_are_refused_until_those_of_gains_are_named(name, rate):
    with pytest.raises(ValueError, match="gains_columns"):
        of_gains(CASES / name)
    assert mean_rate(of_gains(CASES / name, gains_columns="1-4")) == rate


def test_times_are_left_out():
    assert mean_rate(of_gains(CASES / "time_column.csv")) == 15.124


def test_a_mark_in_most_cells_is_known_for_one():
    _, net = following_the_advice(of_gains, CASES / "mostly_100.csv")
    assert np.count_nonzero(net.gains()) == 5


def test_a_cell_is_named_as_an_editor_counts():
    with pytest.raises(ValueError, match="row 2, column 2"):
        of_gains(CASES / "nan_row_number.csv")


def test_a_workspace_gives_its_only_matrix():
    said = {"file": CASES / "workspace.mat", "antennas": 1, "gains_axes": "station,user"}
    assert mean_rate(of_gains(unit="db_over_noise", **said)) == 8.122
    with pytest.warns(sere.FileWarning, match="exceed 0 dB.*over the noise"):
        of_gains(**said)


def test_stacks_of_one_hdf5_and_structs():
    net = of_gains(CASES / "stack_of_one.npy", "linear", gains_axes="station,user")
    assert_allclose(net.gains(), np.load(CASES / "stack_of_one.npy")[0].T)
    with h5py.File(CASES / "gains.h5") as file:
        assert_allclose(10 * np.log10(of_gains(CASES / "gains.h5").gains()), file["gain_db"])
    inside = io.loadmat(CASES / "struct.mat")["setup"]["gain_db"][0, 0]
    assert_allclose(10 * np.log10(of_gains(CASES / "struct.mat").gains()), inside)


GAINS = np.round(np.random.default_rng(0).uniform(-110, -60, (9, 5)), 1)


def test_nested_names_choose_among_several():
    io.savemat(
        "two.mat", {"a": {"b": {"g": GAINS}, "h": GAINS - 1, "text": "x"}}, do_compression=True
    )
    with h5py.File("two.h5", "w") as file:
        file["a/b/g"], file["a/h"] = GAINS, GAINS - 1
        file["a/b/loop"] = file["a"]
    for file, name in (("two.mat", "a.b.g"), ("two.h5", "a/b/g")):
        with pytest.raises(ValueError, match="a.b.g"):
            of_gains(file)
        assert_allclose(10 * np.log10(of_gains(file, gains_variable=name).gains()), GAINS)


def save(values, *headings):
    rows = [",".join(map(str, row)) for row in values]
    Path("g.csv").write_text("\n".join([",".join(headings)] * bool(headings) + rows))
    return "g.csv"


STATIONS = [f"WAP{i:03}" for i in range(1, 6)]
OTHERS = {
    "room": np.arange(9) // 3 + 1,
    "coordinate": np.linspace(-7691.3, -7300.8, 9),
    "small coordinate": np.linspace(-3.7, 12.4, 9),
    "epoch": 1371713733.0 + np.arange(9)[::-1] % 4,
    "constant": np.full(9, 1.5),
}


@pytest.mark.parametrize("heading", [None, "extra", "FLOOR"])
@pytest.mark.parametrize("place", [0, 2, 5])
@pytest.mark.parametrize("kind", OTHERS)
def test_a_column_of_something_else_is_named_wherever_it_stands(kind, place, heading):
    headings = [*STATIONS[:place], heading, *STATIONS[place:]] if heading else []
    file = save(np.insert(GAINS, place, OTHERS[kind], axis=1), *headings)
    with pytest.raises((ValueError, sere.FileWarning), match="gains_columns"):
        of_gains(file)
    net = of_gains(file, gains_columns=[one for one in range(1, 7) if one != place + 1])
    assert_allclose(10 * np.log10(net.gains()), GAINS)


@pytest.mark.parametrize(
    ("unit", "values", "mark"),
    [
        ("db", GAINS, 0),
        ("db", GAINS, "N/A"),
        ("db", GAINS, ""),
        ("db_over_noise", GAINS + 100, 999),
        ("linear", 10 ** (GAINS / 10), -1),
        ("linear", 10 ** (GAINS / 10), 100),
    ],
)
def test_marks_for_no_path(unit, values, mark):
    unheard = np.random.default_rng(1).random(GAINS.shape) < 0.3
    unheard[:, 3], unheard[:, 0] = True, False
    file = save(np.where(unheard, mark, values.astype(object)), *STATIONS)
    _, net = following_the_advice(of_gains, file, unit)
    assert_array_equal(net.gains() == 0, unheard)


@pytest.mark.parametrize("seed", range(30))
def test_true_gains_are_neither_refused_nor_doubted(seed):
    random = np.random.default_rng(seed)
    K, stations = random.integers(2, 30, 2)
    loss = sere.pathloss.LogDistance()
    net = sere.Network.random(
        1, stations / K, K, seed, side_m=10 ** random.uniform(1, 3.5), pathloss=loss, shadowing_db=8
    )
    in_db = 10 * np.log10(net.gains())
    for unit, values in {
        "linear": net.gains(),
        "db": in_db.round(seed % 3),
        "db_over_noise": in_db + 94,
    }.items():
        headings = [f"AP {i}" for i in range(stations)] * (seed % 2)
        assert of_gains(save(values, *headings), unit).gains().shape == in_db.shape


@pytest.mark.parametrize(
    "columns",
    [
        "WAP*",
        "2-6",
        "2:6",
        "WAP001-WAP005",
        "2,3,4-6",
        STATIONS,
        range(2, 7),
        {"start": 2, "stop": 6},
    ],
)
def test_ways_to_name_the_gains_columns(columns):
    file = save(np.column_stack([OTHERS["room"], GAINS, OTHERS["epoch"]]), "room", *STATIONS, "t")
    assert_allclose(10 * np.log10(of_gains(file, gains_columns=columns).gains()), GAINS)


@pytest.mark.parametrize("columns", ["AP*", "0-4", range(5), [], "2-99"])
def test_columns_that_the_file_lacks_are_refused(columns):
    with pytest.raises(ValueError, match="gains_columns"):
        of_gains(save(GAINS, *STATIONS), gains_columns=columns)


def of_sites(file, K=6, **keys):
    return sere.Network.from_files(None, file, 1, K=K, antennas=4, pathloss=ThreeSlope(), **keys)


def test_two_stations_with_heights_are_asked_about():
    with pytest.raises(ValueError, match="reads two ways"):
        sere.Network.from_files(CASES / "users.csv", CASES / "two_stations_xyz.npy", 1)
    np.save("flat.npy", np.load(CASES / "two_stations_xyz.npy")[:, :2])
    assert (
        mean_rate(
            sere.Network.from_files(
                CASES / "users.csv", "flat.npy", 1, antennas=4, pathloss=ThreeSlope()
            )
        )
        == 22.021
    )


def test_a_maps_large_values_are_doubted_until_its_crs_is_given():
    with pytest.warns(sere.FileWarning, match="crs"):
        of_sites(CASES / "feet.csv")
    assert mean_rate(of_sites(CASES / "feet.csv", crs="EPSG:2272")) == 8.840


@pytest.mark.parametrize(
    ("name", "keys", "farthest_m"),
    [
        ("mercator_named_lonlat.csv", {"crs": "EPSG:3857"}, 115),
        ("spanish.csv", {}, 665),
        ("spanish.csv", {"position_columns": ["latitud", "LONGITUD"]}, 665),
        ("grid_suffix.csv", {"crs": 2039, "position_columns": "X_ITM,Y_ITM"}, 922),
    ],
)
def test_positions_under_other_names(name, keys, farthest_m):
    stations = of_sites(CASES / name, **keys).stations_m
    assert (len(stations), pdist(stations).max()) == (3, pytest.approx(farthest_m, rel=0.01))


def test_unknown_headings_point_to_position_columns():
    with pytest.raises(ValueError, match="position_columns"):
        of_sites(CASES / "grid_suffix.csv", crs=2039)
    with pytest.raises(ValueError, match="position_columns"):
        of_sites(CASES / "spanish.csv", position_columns="a,b")


def test_k_drops_users_and_must_agree_with_the_files():
    assert of_sites(CASES / "spanish.csv", K=17).K == 17
    with pytest.raises(ValueError, match="or K"):
        of_sites(CASES / "spanish.csv", K=None)
    with pytest.raises(ValueError, match="the files have 3 users"):
        sere.Network.from_files(CASES / "users.csv", CASES / "users.csv", 1, K=4)


@pytest.mark.parametrize("north_first", [True, False])
@pytest.mark.parametrize(
    ("crs", "longitude", "latitude"),
    [(31467, 8.68, 50.11), (2393, 24.94, 60.17), (4547, 114.06, 22.54)],
)
def test_grids_that_call_the_northing_x(crs, longitude, latitude, north_first):
    degrees = np.array([longitude, latitude]) + np.array([[0, 0], [0.01, 0], [0, 0.02]])
    grid = np.column_stack(
        pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*degrees.T)
    )
    on_grid = of_sites(save(grid[:, ::-1] if north_first else grid, "X", "Y"), crs=crs).stations_m
    assert_allclose(on_grid, of_sites(save(degrees, "lon", "lat")).stations_m, atol=0.1)


def test_other_grids_are_not_swapped_in_silence():
    grid = np.array([[5551000, 477000], [5551500, 477000], [5551000, 477900]])
    _, net = following_the_advice(of_sites, save(grid, "X", "Y"), crs=25832)
    assert_allclose(np.ptp(net.stations_m, axis=0), [900, 500], rtol=0.02)


def test_a_fingerprint_survey_is_read_in_two_steps_of_advice():
    random = np.random.default_rng(2)
    heard = (random.random((40, 60)) < 0.1) & (np.arange(60) % 3 == 0)
    heard[:, 0] = True
    rssi = np.where(heard, random.integers(-104, -30, heard.shape), 100)
    others = {
        "LONGITUDE": random.uniform(-7700, -7300, 40),
        "LATITUDE": random.uniform(4864700, 4865000, 40),
        "FLOOR": random.integers(0, 4, 40),
        "SPACEID": random.integers(1, 250, 40),
        "TIMESTAMP": 1371713733 + random.integers(0, 9, 40),
    }
    file = save(
        np.column_stack([rssi, *others.values()]), *(f"WAP{i:03}" for i in range(60)), *others
    )
    with pytest.raises(ValueError, match="FLOOR.*set gains_columns"):
        of_gains(file)
    with pytest.raises(ValueError, match="set gains_missing=100"):
        of_gains(file, gains_columns="WAP*")
    net = of_gains(file, gains_missing=100, gains_columns="WAP*")
    assert_array_equal(net.gains() > 0, heard)


def test_a_row_of_dashes_under_the_header_is_no_user_but_one_of_blanks_is():
    assert of_gains(save([["-"] * 5, *GAINS], *STATIONS)).K == 9
    _, net = following_the_advice(of_gains, save([["N/A"] * 5, *GAINS], *STATIONS))
    assert net.K == 10
