"""Files of complex channels, and heights in files of positions."""

import gzip
import json
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat, savemat

import sere

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
AXES = ["setup", "sample", "user", "station", "antenna"]
H = np.random.default_rng(0).standard_normal((6, 5, 4, 3, 2, 2)).view(complex)[..., 0] * 1e-5


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_matlab_73(name, values):
    """MATLAB stores a complex array transposed, as pairs of real and imag."""
    pairs = np.empty(values.T.shape, [("real", values.real.dtype), ("imag", values.real.dtype)])
    pairs["real"], pairs["imag"] = values.T.real, values.T.imag
    with h5py.File(name, "w", userblock_size=512) as file:
        file.create_dataset("G", data=pairs).attrs["MATLAB_class"] = np.bytes_("double")
        file["other"] = np.eye(2)


def as_hdf5(name, values):
    with h5py.File(name, "w") as file:
        file.create_dataset("G", data=values, compression="gzip")


def as_gzip(name, values):
    with gzip.open(name, "wb") as file:
        np.save(file, values)


WRITERS = {
    "h.npy": np.save,
    "fortran.npy": lambda name, values: np.save(name, np.asfortranarray(values)),
    "h.npy.gz": as_gzip,
    "h.npz": lambda name, values: np.savez(name, other=np.eye(2), G=values),
    "packed.npz": lambda name, values: np.savez_compressed(name, G=values),
    "v5.mat": lambda name, values: savemat(name, {"G": values, "other": 1.0}),
    "v73.mat": as_matlab_73,
    "h.h5": as_hdf5,
}


def read(name, axes, **keywords):
    return sere.Network.from_files(channels=name, channels_axes=axes, **keywords)


def channels_of(net, samples):
    return sere.channels(net, samples, noise_w=1.0)[1]


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (4, 3, 2, 1, 0), (2, 0, 4, 1, 3)])
def test_every_format_and_order_gives_the_same_channels(name, order):
    WRITERS[name](name, H.transpose(order))
    net = read(name, [AXES[i] for i in order], channels_variable="G", setup=4)
    assert net.antennas.tolist() == [2, 2, 2]
    assert_allclose(channels_of(net, 5), H[4].reshape(5, 4, 6))
    assert "6 setups, 5 samples, 4 users, 3 stations, 2 antennas" in net.notes[0]


@pytest.mark.parametrize("shape", [(2, 3, 4), (2, 1, 3, 4)])
def test_one_sample_as_matlab_studies_keep_it(shape):
    savemat("G.mat", {"G": H[0, 0].T.reshape(shape)})
    for axes in ("antenna,station,user", "Antennas, stations, users, samples")[: 5 - len(shape)]:
        net = read("G.mat", axes)
        assert_allclose(channels_of(net, 1), H[0, :1].reshape(1, 4, 6))
        assert sere.rates(net).source == "exact"


def test_a_name_given_twice_is_flattened():
    np.save("h.npy", H.reshape(2, 3, 5, 2, 2, 6).astype(np.complex64))
    net = read("h.npy", "setup,setup,sample,user,user,antenna", setup=4)
    assert net.antennas.tolist() == [6]
    assert_allclose(channels_of(net, 5), H[4].reshape(5, 4, 6), rtol=1e-6)
    net = read(
        "h.npy", "sample,sample,sample,user,user,antenna", antennas=3, M=2, clustering="spectral"
    )
    assert net.antennas.tolist() == [3, 3]
    assert_allclose(channels_of(net, 30), H.reshape(30, 4, 6), rtol=1e-6)


def test_tables_give_the_positions_and_the_subnetworks():
    np.save("h.npy", H[0].reshape(5, 4, 6))
    Path("users.csv").write_text("x,y\n0,0\n10,90\n200,30\n220,70\n")
    Path("stations.csv").write_text("x,y,antennas\n5,50,4\n210,50,2\n")
    net = read("h.npy", "sample,user,antenna", users="users.csv", stations="stations.csv", M=2)
    assert net.antennas.tolist() == [4, 2]
    assert (net.user_subnetwork == net.station_subnetwork[[0, 0, 1, 1]]).all()
    with pytest.raises(ValueError, match="users.csv has 4 users, and the channels have 5"):
        read("h.npy", "user,sample,antenna", users="users.csv", stations="stations.csv", M=2)


@pytest.mark.parametrize("name", ["h.npy", "h.npz", "v73.mat", "h.h5"])
def test_a_large_file_is_not_held_whole(name, monkeypatch):
    monkeypatch.setattr("sere._files.channels._ENTRIES_AT_ONCE", 2**14)
    values = np.tile(H[:1], (100, 100, 1, 1, 1))
    values, axes = (values.T, AXES[::-1]) if name.endswith(".mat") else (values, AXES)
    WRITERS[name](name, values)
    read(name, axes, channels_variable="G", setup=0)
    tracemalloc.start()
    read(name, axes, channels_variable="G", setup=99)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 10


def spoilt():
    values = H.copy()
    values[3, 2, 1, 0, 1] = np.inf
    return values


@pytest.mark.parametrize(
    ("values", "keywords", "message"),
    [
        (H, {"axes": None}, r"of shape \(6, 5, 4, 3, 2\). Set channels_axes"),
        (H, {"axes": "sample,user,antenna"}, "channels_axes names 3 axes"),
        (H[0, 0], {}, "channels_axes names 5 axes"),
        (H, {"axes": "setup,time,user,station,antenna"}, "'time', which is none of"),
        (H.real, {}, "must hold complex amplitudes, not float64"),
        (H[:0], {}, "is empty"),
        (spoilt(), {}, "setup 3: sample 2 of user 1 at antenna 1 is not finite"),
        (H, {"setup": None}, "a stack of 6 setups; choose one"),
        (H, {"antennas": 3}, "3 stations have 2 antennas each"),
        (H, {"antennas": 4}, "do not make stations of antennas=4"),
        (H, {"rician": sere.Rician()}, "your own channels replace"),
        (H, {"shadowing_db": 4}, "your own channels replace"),
        (H, {"gains": "h.npy"}, "your own channels replace"),
        (H, {"merge_sites": True}, "do not go with your own channels"),
        (np.array([None]), {"axes": "user"}, "pickled or Python objects"),
    ],
)
def test_bad_files_are_named(values, keywords, message):
    np.save("h.npy", values)
    with pytest.raises(ValueError, match=message):
        read("h.npy", **{"axes": AXES, "setup": 0} | keywords)


def test_files_that_hold_no_one_array_of_channels_are_named():
    np.savez("two.npz", a=H, b=H)
    Path("text.csv").write_text("1+2j\n")
    np.save("cut.npy", H)
    Path("cut.npy").write_bytes(Path("cut.npy").read_bytes()[:2000])
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("G", (1, 2**20, 2**10, 2**10, 4), complex, chunks=(1, 1, 1, 1, 4))
    for name, message in {
        "two.npz": "a of shape .* b of shape .* Set channels_variable",
        "text.csv": "channels are not read from such a file",
        "cut.npy": "cut.npy: not a plain array of numbers",
        "huge.h5": "at most 268,435,456 at once",
    }.items():
        with pytest.raises(ValueError, match=message):
            read(name, AXES)


STATIONS = np.array([[0, 0, 25.5], [300, 20, 10], [120, 260, 40], [10, 200, 12]])


def write_stations(kind):
    rows = STATIONS.tolist()
    if kind == "npy":
        np.save("stations.npy", STATIONS)
        return "stations.npy"
    texts = {
        "csv": "x_m,y_m,Height (m)\n" + "".join(f"{x},{y},{z}\n" for x, y, z in rows),
        "txt": "X;Y;Z\n" + "".join(f"{x};{y};{z}\n".replace(".", ",") for x, y, z in rows),
        "tsv": "geom\tid\n" + "".join(f"POINT Z ({x + 400} {y} {z})\t1\n" for x, y, z in rows),
    }
    features = [
        {"geometry": {"type": "Point", "coordinates": [x / 1e5, y / 1e5]}, "properties": {"z": z}}
        for x, y, z in rows
    ]
    texts["geojson"] = json.dumps({"type": "FeatureCollection", "features": features})
    Path(f"stations.{kind}").write_text(texts[kind])
    return f"stations.{kind}"


def sites(name, **keywords):
    return sere.Network.from_files(stations=name, K=5, M=1, **keywords)


@pytest.mark.parametrize("kind", ["npy", "csv", "txt", "tsv", "geojson"])
def test_a_files_heights_are_used_unless_they_are_turned_off(kind):
    flat, high = (sites(write_stations(kind), heights=wanted) for wanted in (False, None))
    assert flat.station_heights_m is None
    assert "heights from" in high.notes[0]
    assert high.station_heights_m.tolist() == STATIONS[:, 2].tolist()
    for net, stations in ((flat, flat.stations_m), (high, np.c_[flat.stations_m, STATIONS[:, 2]])):
        assert (net.gains() == sere.Network.from_positions(flat.users_m, stations, 1).gains()).all()


def test_heights_that_are_unclear_are_asked_about():
    Path("two.csv").write_text(
        "x,y,z,height,mast (ft)\n0,0,500,20,60\n300,0,510,25,75\n0,90,490,9,27\n"
    )
    Path("none.csv").write_text("x,y\n0,0\n300,0\n0,90\n")
    Path("gap.csv").write_text("x,y,z\n0,0,5\n300,0,\n0,90,7\n")
    Path("mast.csv").write_text("x,y,z\n0,0,5\n0,0,9\n300,0,5\n0,90,7\n")
    np.save("pair.npy", [[0, 0, 120.0], [300, 50, 100]])
    assert sites("two.csv", heights=False).station_heights_m is None
    assert sites("two.csv", heights="Height").station_heights_m.tolist() == [20, 25, 9]
    for name, keywords, message in [
        ("two.csv", {}, "'z' and 'height' may both be heights"),
        ("two.csv", {"heights": "mast (ft)"}, "is in feet"),
        ("none.csv", {"heights": "roof"}, "no table has the column 'roof'"),
        ("none.csv", {}, "no table has a column named z, height or altitude"),
        ("gap.csv", {}, "row 3, column 'z': the value is missing"),
        ("mast.csv", {"merge_sites": True}, "row 3: its height is not that of an earlier row"),
        ("pair.npy", {}, "reads two ways"),
    ]:
        with pytest.raises(ValueError, match=message):
            sites(name, **{"heights": True} | keywords)


@pytest.mark.parametrize(
    ("name", "variable"), [("channel_N_L_K.mat", "G"), ("channel_N_1_L_K.mat", "Hd_lk")]
)
def test_files_in_the_shapes_of_public_ones(name, variable):
    path = Path(__file__).parents[1] / "data/cases/measured" / name
    net = read(path, "antenna,station,user", channels_variable=variable)
    assert (net.K, net.antennas.tolist()) == (4, [2] * 6)
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            G = (file[variable]["real"] + 1j * file[variable]["imag"]).T
    else:
        G = loadmat(path)[variable]
    assert_allclose(channels_of(net, 1)[0], G.reshape(2, 6, 4).T.reshape(4, 12))
