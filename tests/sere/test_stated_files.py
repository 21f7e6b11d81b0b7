"""Files whose meaning only the user knows: they are read as stated, and nothing is guessed."""

import json
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import sere
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
F = sere.Network.from_files
ROWS = {"gains_axes": "user,station", "antennas": 2}


@pytest.fixture(autouse=True)
def _beside_the_cases(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/data/cases", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def mean_rate(net, **model):
    return sere.rates(net, rtol=0.002, **model).rate.mean()


def near(rate):
    return pytest.approx(rate, rel=0.01)


def test_a_user_with_two_antennas_uses_the_chosen_one():
    axes = "setup,station,antenna,user,user_antenna,sample,sample"
    with pytest.raises(ValueError, match="2 antennas each.*user_antenna=0 to 1"):
        F(channels="user_antennas.npy", channels_axes=axes, setup=0)
    net = F(channels="user_antennas.npy", channels_axes=axes, setup=0, user_antenna=0)
    assert (net.antennas.tolist(), mean_rate(net)) == ([8], near(7.585))


def test_paths_add_up():
    axes = "station,antenna,user,user,path,sample"
    assert mean_rate(F(channels="paths.npz", channels_variable="a", channels_axes=axes)) == near(
        7.584
    )


def test_users_are_drawn_from_many_positions():
    said = {"channels": "many_positions.npy", "channels_axes": "antenna,user"}
    with pytest.warns(sere.FileWarning, match="300 users are served at once"):
        every = F(**said).gains()[:, 0]
    draws = [F(**said, K=4, seed=seed) for seed in range(40)]
    users = [np.unique(abs(every / net.gains() - 1).argmin(axis=1)) for net in draws]
    assert {len(one) for one in users} == {4}
    assert len(np.unique(users)) > 100
    assert f"drew the users {', '.join(map(str, users[0]))} of 300" in draws[0].notes[-2]
    h = np.load("many_positions.npy").T[users[0]]
    assert mean_rate(draws[0]) == pytest.approx(mean_rate(sere.Network.from_channels(h[None], 4)))
    with pytest.raises(ValueError, match="K=301, but the files have 300 users"):
        F(**said, K=301)


def test_a_drawn_user_keeps_all_that_is_its_own():
    Path("users.csv").write_text("x,y,z\n" + "".join(f"{10 * k},5,{1 + k}\n" for k in range(9)))
    Path("stations.csv").write_text("x,y\n0,0\n50,40\n")
    gains = 1e-9 * np.arange(9)[:, None] * [1, 2]  # user 0 has no path
    np.save("g.npy", gains)
    for seed in range(10):
        net = F("users.csv", "stations.csv", seed=seed, gains="g.npy", gains_unit="linear", K=7)
        users = (net.users_m[:, 0] / 10).astype(int)
        assert users.min() > 0
        assert_allclose(net.gains(), gains[users])
    net, whole = F("users.csv", "stations.csv", K=3), F("users.csv", "stations.csv")
    assert_allclose(net.gains(), whole.gains()[(net.users_m[:, 0] / 10).astype(int)], rtol=1e-6)


def test_received_powers_need_the_power_that_was_sent():
    with pytest.raises(ValueError, match="gains_sent_dbm"):
        F(gains="rss_dbm.csv", gains_unit="dbm", **ROWS)
    net = F(gains="rss_dbm.csv", gains_unit="dbm", gains_sent_dbm=44, **ROWS)
    assert_allclose(net.gains(), np.load("gains_right.npy"), rtol=0.02)
    assert mean_rate(net) == near(6.068)


@pytest.mark.parametrize(("key", "word"), [("gains_unit", "dbw"), ("gains_axes", "user,stationn")])
def test_no_other_physics_is_suggested(key, word):
    with pytest.raises(ValueError, match="which is none of") as error:
        F(**{"gains": "gains_right.npy", "gains_unit": "linear", **ROWS, key: word})
    assert "Did you mean" not in str(error.value)


def test_amplitudes_show_in_the_typical_gain():
    right, wrong = (
        F(gains="amplitudes.npy", gains_unit=u, **ROWS) for u in ("amplitude", "linear")
    )
    typical = 10 * np.log10(np.median(np.load("gains_right.npy").max(axis=1)))
    assert mean_rate(right) == near(6.068)
    assert f"strongest gain is {typical:.0f} dB" in right.notes[-1]
    assert float(wrong.notes[-1].split()[-2]) == pytest.approx(typical / 2, abs=1)


def test_a_column_of_distances_is_shown_and_can_be_left_out():
    said = {"gains": "distance_and_loss.mat", "gains_unit": "loss_db", "antennas": 8}
    with pytest.raises(ValueError, match=r"of shape \(\d+, 2\).*gains_axes=.*first row starts"):
        F(**said)
    assert mean_rate(F(**said, gains_axes="user,station", gains_columns="2")) == near(2.909)


def test_a_map_is_no_matrix():
    said = {"gains": "one_map.npz", "gains_variable": "rsrp_2d", "gains_unit": "db", "antennas": 8}
    with pytest.raises(ValueError, match="gains_axes=user,user for one station's map of 81 users"):
        F(**said)
    assert F(**said, gains_axes="user,user").gains().shape == (81, 1)


def test_the_books_gains_are_not_transposed():
    gains_db = np.random.default_rng(0).uniform(-25, 15, (100, 20))
    savemat("book.mat", {"gainOverNoisedB": gains_db})
    said = {"gains": "book.mat", "gains_unit": "db_over_noise"}
    with pytest.raises(ValueError, match="station,user for 100 stations and 20 users"):
        F(**said)
    assert_allclose(F(**said, gains_axes="station,user").gains(), 1e-9 * 10 ** (gains_db.T / 10))


def test_impossible_gains_are_refused():
    with pytest.raises(ValueError, match="under -400 dB"):
        F(gains="impossible_db.npy", gains_unit="db", **ROWS)


def test_names_are_joined_by_name():
    nets = [
        F(stations="named_stations.csv", gains=f"named_gains_{order}.csv", gains_unit="db")
        for order in ("sorted", "right")
    ]
    assert np.array_equal(nets[0].gains(), nets[1].gains())
    assert mean_rate(nets[0]) == near(7.758)


@pytest.mark.parametrize("noise", [{"noise_dbm": 94}, {"noise_w": 0.1}])
def test_users_far_under_the_noise_are_noticed(noise):
    net = F(channels="physical.npy", channels_axes="sample,user,antenna", antennas=2)
    with pytest.warns(sere.AccuracyWarning, match="far under the noise"):
        sere.rates(net, **noise)
    assert mean_rate(net, noise_dbm=-94) == near(7.227)


def test_a_tables_heights_are_used():
    Path("users.csv").write_text("x_m,y_m,z_m\n0,0,120\n90,0,120\n")
    Path("stations.csv").write_text("x_m,y_m,z_m\n0,50,10\n")
    distances = np.sqrt(np.array([[0], [90**2]]) + 50**2 + 110**2)
    gains_db = 10 * np.log10(F("users.csv", "stations.csv").gains())
    assert_allclose(gains_db, -30.5 - 36.7 * np.log10(distances), rtol=1e-6)


def test_heights_above_the_sea_are_none_of_ours():
    points = [[11.57, 48.13, 575], [11.575, 48.132, 576], [11.572, 48.135, 571]]
    Path("s.geojson").write_text(json.dumps({"type": "MultiPoint", "coordinates": points}))
    mark = "<Placemark><Point><altitudeMode>absolute</altitudeMode><coordinates>{},{},{}"
    marks = (mark.format(*point) + "</coordinates></Point></Placemark>" for point in points)
    Path("s.kml").write_text(f"<kml>{''.join(marks)}</kml>")
    Path("s.csv").write_text("lon,lat,z\n" + "".join("{},{},{}\n".format(*p) for p in points))
    flat = F(stations="s.csv", K=3, heights=False).gains()
    for name in ("s.geojson", "s.kml"):
        assert_allclose(F(stations=name, K=3).gains(), flat)
        with pytest.raises(ValueError, match="counts from the sea"):
            F(stations=name, K=3, heights=True)
    with pytest.raises(ValueError, match="may count from the sea"):
        F(stations="s.csv", K=3)
    with pytest.warns(sere.FileWarning, match="not from the sea"):
        F(stations="s.csv", K=3, heights=True)


def test_a_code_is_no_number():
    net = F(stations="site_codes.csv", where={"site": "12E3"}, K=2, M=1)
    assert net.stations_m.tolist() == [[0, 0], [100, 50]]
    assert_allclose(net.users_m[:, 0], 2 * net.users_m[:, 1])


@pytest.mark.parametrize("kind", ["gains", "channels"])
def test_a_damaged_archive_is_refused(kind):
    np.savez("h.npz", np.full((64, 64), 1e-9 if kind == "gains" else 1e-5j))
    data = bytearray(Path("h.npz").read_bytes())
    data[8192:12288] = bytes(4096)
    Path("h.npz").write_bytes(data)
    unit = {"gains_unit": "linear"} if kind == "gains" else {}
    with pytest.raises(ValueError, match="checksum|CRC"):
        F(**{kind: "h.npz", f"{kind}_axes": "user,station"}, **unit)


@pytest.mark.parametrize("variable", [None, "gains"])
def test_a_mat_file_may_also_hold_a_string(variable):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    # MATLAB saves a string or a table as an opaque object, of class 17, around a small matrix.
    inner = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1))
    inner += element(1, b"") + element(6, struct.pack("<I", 1))
    opaque = element(6, struct.pack("<II", 17, 0))
    opaque += b"".join(element(1, word) for word in (b"title", b"MCOS", b"string"))
    savemat("g.mat", {"gains": np.load("gains_right.npy")})
    data = Path("g.mat").read_bytes()
    Path("g.mat").write_bytes(data[:128] + element(14, opaque + element(14, inner)) + data[128:])
    net = F(gains="g.mat", gains_variable=variable, gains_unit="linear", **ROWS)
    assert_allclose(net.gains(), np.load("gains_right.npy"))


@pytest.mark.parametrize("name", ["unequal_cells.mat", "two_parts.nc", "complex_text.log"])
def test_another_format_gets_the_line_that_passes_an_array(name):
    with pytest.raises(ValueError, match=r"sere.Network.from_channels\(h"):
        F(channels=name, channels_axes="user,antenna")


def test_a_pointer_of_git_lfs_is_named():
    with pytest.raises(ValueError, match="Git LFS pointer"):
        F(channels="lfs_pointer.mat", channels_axes="user,antenna")


def test_zero_forcing_names_the_user_without_a_path():
    net = F(channels="dead_user.npy", channels_axes="sample,user,antenna")
    with pytest.raises(sere.InfeasibleError, match="user 2: it has no path"):
        sere.rates(net, precoder="zf")


def test_a_height_with_its_unit_is_named():
    with pytest.raises(ValueError, match="'25M' is not a number"):
        F(stations="heights_with_unit.csv", heights="Antenna ht", K=2)


RECIPES = {
    "Sionna RT": ("user,user_antenna,station,antenna,sample,subcarrier", "kulnsf"),
    "DeepMIMO": ("user,user_antenna,antenna,subcarrier", "kunf"),
    "QuaDRiGa": ("user_antenna,antenna,subcarrier,sample,user,station", "unfskl"),
}


@pytest.mark.parametrize("program", RECIPES)
def test_a_ray_tracers_recipe_gives_the_exact_mean_over_its_band(program):
    axes, letters = RECIPES[program]
    assert f'axes = "{axes}"' in (ROOT / "docs/own-channels.md").read_text()
    shape = 3, 2, 2 if "l" in letters else 1, 4, 1, 16, 2  # k, u, l, n, s, f
    h = 1e-6 * np.random.default_rng(0).standard_normal(shape).view(complex)[..., 0]
    savemat("h.mat", {"H": np.einsum(f"kulnsf->{letters}", h)})
    net = F(channels="h.mat", channels_axes=axes, user_antenna=1)
    got = sere.rates(net, link="uplink", precoder="mmse", uplink_power_w=0.1, noise_w=1e-13)
    H = np.einsum("klnsf->fkln", h[:, 1]).reshape(16, 3, -1)
    errors = np.linalg.inv(np.eye(3) + 1e12 * H @ H.conj().transpose(0, 2, 1))
    assert_allclose(got.rate, -np.log2(np.einsum("fkk->fk", errors).real).mean(axis=0), rtol=1e-4)
    assert got.error == 0


LOSSES = np.array([[80, 90], [70, 88], [95, 75]])
USERS, STATIONS = "name,x,y\nc,0,9\na,9,0\nb,50,50\n", "name,x,y\nAP 1,0,0\nAP 2,90,0\n"


def joined(gains, users=USERS, stations=STATIONS, **said):
    """The losses that are read. Each {} of `gains` is a row of `LOSSES`."""
    gains = gains.format(*(",".join(map(str, row)) for row in LOSSES))
    for name, text in {"g.csv": gains, "u.csv": users, "s.csv": stations}.items():
        Path(name).write_text(text.replace("|", "\n"), "utf-8")
    said = {"gains_unit": "loss_db", "gains_axes": "user,station"} | said
    return np.round(-10 * np.log10(F("u.csv", "s.csv", gains="g.csv", **said).gains()))


@pytest.mark.parametrize(
    ("gains", "tables"),
    [
        (",name,AP 1,AP 2|0,a,{}|1,b,{}|2,c,{}", {}),
        (",name,A,B|0,a,{}|1,b,{}|2,c,{}", {"users": ",name,x,y|0,c,0,9|1,a,9,0|2,b,50,50"}),
        ("x,y,z,name,A,B|0,0,25,a,{}|0,1,30,b,{}|1,0,25,c,{}", {}),
        ("A,B,name|{},a|{},b|{},c", {}),
        ("rx,A,B|101,{}|205,{}|7,{}", {"users": "rx,x,y|7,0,9|101,9,0|205,50,50"}),
        ("id,A,B|1,{}|2,{}|3,{}", {"users": "id,x,y|3,0,9|1,9,0|2,50,50"}),
        ("name,A,B|Min,{}|№1,{}|Max,{}", {"users": "name,x,y|Max,0,9|Min,9,0|№1,50,50"}),
    ],
)
def test_names_join_wherever_they_stand(gains, tables):
    assert np.array_equal(joined(gains, **tables), LOSSES[[2, 0, 1]])


@pytest.mark.parametrize(
    ("gains", "stations", "order"),
    [
        ("0,1|{}|{}|{}", "sector,x,y|1,0,0|0,90,0", [0, 1]),
        ("0,1|{}|{}|{}", ",x,y|1,0,0|0,90,0", [0, 1]),
        ("101,102|{}|{}|{}", "cell,x,y|102,0,0|101,90,0", [1, 0]),
        ("Mill,Max Planck|{}|{}|{}", "name,x,y|Max Planck,0,0|Mill,90,0", [1, 0]),
    ],
)
def test_headings_join_unless_they_only_count(gains, stations, order):
    assert np.array_equal(joined(gains, stations=stations), LOSSES[:, order])


@pytest.mark.parametrize(
    ("gains", "said", "message"),
    [
        ("AP.2,AP.1|{}|{}|{}", {}, "same names in another order"),
        ("gain_AP2 (dB),gain_AP1 (dB)|{}|{}|{}", {}, "same names in another order"),
        ("0,1|{}|{}|{}", {"stations": "id,x,y|1,0,0|0,90,0"}, "same names in another order"),
        (",a,b|AP 1,{}|AP 2,{}", {"users": "name,x,y|a,0,9|b,9,0"}, "swap the two axes"),
        ("AP 2,AP 1|{}|{}|{}", {"correlation": "R.npy"}, "give all three one order"),
        ("user,station,loss|a,A,80|a,B,90|b,A,70|b,B,88", {}, "a row for each link"),
        ("A,B|80 dB,90 dB|70 dB,88 dB|95 dB,75 dB", {}, "is not a number"),
        ("A,B|80 dB,90|70 dB,88|95 dB,75", {}, "'80 dB' is not a number"),
        ("{}|{}|{}", {"stations": "x,y,height (ft)|0,0,90|90,0,60"}, "is in feet"),
        ("{}|{}|{}", {"stations": "x,y,z|m,m,ft|0,0,90|90,0,60"}, "is in feet"),
    ],
)
def test_what_could_be_joined_or_read_in_two_ways_is_refused(gains, said, message):
    with pytest.raises(ValueError, match=message):
        joined(gains, **said)


def test_positions_in_feet_need_their_crs():
    Path("s.csv").write_text("x (ft),y (ft)\n0,0\n900,0\n0,700\n")
    with pytest.raises(ValueError, match="is in feet.*give its crs"):
        F(stations="s.csv", K=2, position_columns="x (ft),y (ft)")


def test_one_tables_heading_of_heights_leaves_the_others():
    Path("u.csv").write_text("x,y,z\n0,9,30\n")
    Path("s.txt").write_text("% x y mast\n0 0 12\n90 0 15\n")
    net = F("u.csv", "s.txt", heights="mast")
    assert (net.user_heights_m.tolist(), net.station_heights_m.tolist()) == ([30], [12, 15])


def test_a_mark_for_no_path_is_found_in_single_precision():
    np.save("g.npy", np.float32([[-80, -140.1]]))
    assert F(gains="g.npy", gains_unit="db", gains_missing=-140.1, **ROWS).gains()[0, 1] == 0


def test_a_short_text_in_utf_8_is_taken_for_that():
    Path("g.csv").write_text("name,AP1,AP2\na,−80,−90\nb,−70,−100\n", "utf-8")
    assert_allclose(
        F(gains="g.csv", gains_unit="db", **ROWS).gains(), [[1e-8, 1e-9], [1e-7, 1e-10]]
    )
