import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pipeline
import sere
from sere._nodes.drops import drop_users
from tests.support import ROOT, SMALL, run

DATASET = ["experiment=dataset", "users=all", "sweep.K=[12,20]"]
SITES = ["network=sites", "network.stations=stations.csv", "cluster=serial", "output=out"]
SITES += [
    "methods=[sere,sere_corrected,monte_carlo]",
    "sweep.M=2",
    "sweep.realizations=2",
    "sweep.fading_samples=3",
]
FILES = ["--users", "users.csv", "--stations", "stations.csv", "--M", "3"]


@pytest.fixture(autouse=True)
def example_files(in_scratch_folder):
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)


@pytest.mark.parametrize(
    "model",
    [
        [],
        [
            "pathloss=log_distance",
            "network.shadowing_db=6",
            "network.wrap_around=true",
            "network.antennas=2",
        ],
    ],
)
def test_a_loaded_network_gives_back_its_stored_values(model):
    ds = run(*DATASET, *model, "store.gains=true")
    tree = xr.open_datatree("out/results.zarr", engine="zarr", consolidated=False)
    cell = {"M": 2, "beta": 3, "K": 12, "realization": 1}
    users, net = tree["users"].dataset.sel(cell).squeeze(), pipeline.load_network("out", **cell)
    assert users.rate[:, 12:].isnull().all()
    seed = pipeline.cell_seed(0, beta=3, K=12, realization=1)
    simulated = sere.simulate(net, 4, seed)
    for method, got in {"sere": sere.estimate(net, "sere"), "monte_carlo": simulated}.items():
        for name in ("rate", "signal_w", "intra_w", "inter_w"):
            assert_array_equal(users[name].sel({"method": method})[:12], getattr(got, name))
        assert_allclose(ds.rate.sel({"method": method}).sel(**cell), got.rate.mean())
    assert_array_equal(users.stderr[:12], simulated.stderr)
    assert_array_equal(tree["subnetworks"].alpha.sel(cell).squeeze(), simulated.alpha)
    gains = tree["gains"].gain.sel(beta=3, K=12, realization=1)[:12, : len(net.antennas)]
    assert_allclose(gains, net.gains(), rtol=1e-6)


def test_one_network_loads_without_the_other_chunks():
    run(*DATASET, "sweep.realizations=70", "methods=sere")
    expected = pipeline.load_network("out", K=20, realization=69).gains()
    for chunk in Path("out/results.zarr").rglob("c.*"):
        if not chunk.name.endswith(".1.1.0"):  # the second K and the second run of realizations
            chunk.write_bytes(b"spoilt")
    assert_array_equal(pipeline.load_network("out", K=20, realization=69).gains(), expected)
    with pytest.raises(pipeline.InputError, match=r"K=13 is not in out, which has K: \[12, 20\]"):
        pipeline.load_network("out", K=13, realization=0)


def test_reading_never_imports_what_the_config_names(cli):
    source = "def model(distance_m, exponent):\n    return 1e-3 * (1 + distance_m) ** -exponent\n"
    Path("my_loss.py").write_text(source)
    custom = ["pathloss._target_=my_loss.model", "+pathloss.exponent=3"]
    ds = run(*custom, "users=all")
    run(*custom, *DATASET, "store.gains=true", "output=with_gains")
    del sys.modules["my_loss"]
    assert cli("report", "out").status == cli("status", "out").status == 0
    with pytest.raises(pipeline.InputError, match="pathloss="):
        pipeline.load_network("out", realization=0)
    for net in (
        pipeline.load_network("out", realization=0, pathloss=lambda d: 1e-3 * (1 + d) ** -3),
        pipeline.load_network("with_gains", K=20, realization=0),
    ):
        assert_allclose(
            sere.estimate(net, "sere").rate.mean(),
            ds.rate.sel({"method": "sere"}).sel(realization=0),
            rtol=1e-4,
        )
    assert "my_loss" not in sys.modules
    Path("my_loss.py").write_text(source.replace("1e-3", "0.002"))
    assert "another version of my_loss.model" in cli("run", "out/config.yaml").err
    del sys.modules["my_loss"]


def test_a_sweep_over_files_notices_changes_and_outlives_them(cli):
    arguments = [*SITES, "network.users=users.csv", "users=all"]
    ds = pipeline.run(arguments)
    assert (ds.K.item(), ds.beta.item()) == (80, 4)
    assert "the files have 80 users" in cli("run", *arguments, "sweep.K=81").err
    text = Path("users.csv").read_text()
    Path("users.csv").write_text(text.replace(",", ";"), "utf-16")
    assert cli("run", "out/config.yaml").status == 0
    Path("users.csv").write_text(text.replace(".", "1.", 1))
    status, _, err = cli("run", *arguments)
    assert status == 2
    assert "network.users (positions)" in err
    Path("users.csv").unlink()
    Path("stations.csv").unlink()
    rate = sere.estimate(pipeline.load_network("out", realization=1), "sere").rate.mean()
    assert rate == ds.rate.sel({"method": "sere"}).sel(realization=1).values.item()
    assert cli("report", "out").status == 0
    assert Path("out/figures/network_map.png").exists()
    assert "inputs" in xr.open_datatree("out/results.zarr", engine="zarr", consolidated=False)


def test_users_are_dropped_anew_over_the_sites():
    pipeline.run([*SITES, *DATASET])
    one, two = (pipeline.load_network("out", K=20, realization=r) for r in (0, 1))
    assert_array_equal(one.stations_m, two.stations_m)
    assert (one.users_m != two.users_m).all()


def test_a_drop_is_uniform_over_the_hull():
    points = drop_users(np.array([[0, 0], [4, 0], [1, 1], [0, 1], [0.5, 0.5]]), 40_000, 0)
    assert (points[:, 0] <= 4 - 3 * points[:, 1] + 1e-9).all()
    assert_allclose(points.mean(axis=0), [1.4, 0.4], atol=0.015)  # the trapezium's centroid


def test_a_sweep_over_a_gain_matrix(cli):
    gains = sere.Network.random(1, 3, 10).gains()
    np.save("gains.npy", 10 * np.log10(gains))
    ds = pipeline.run(
        [
            SMALL[0],
            "experiment=dataset",
            "network=sites",
            "network.gains=gains.npy",
            "network.gains_unit=dB",
            "network.gains_axes=[user,station]",
            "sweep.realizations=1",
            "output=out",
        ]
    )
    assert (ds.status == 1).all()
    assert_allclose(pipeline.load_network("out").gains(), gains)
    assert cli("report", "out").status == 0


@pytest.mark.parametrize("method", ["sere_corrected", "monte_carlo"])
def test_estimate_writes_rates_a_summary_and_a_map(cli, method):
    status, out, _ = cli("estimate", *FILES, "--method", method, "-o", "one")
    net = sere.Network.from_files("users.csv", "stations.csv", M=3)
    expected = sere.simulate(net) if method == "monte_carlo" else sere.estimate(net, method)
    assert status == 0
    assert_allclose(pd.read_csv("one/rates.csv").rate, expected.rate)
    assert f"mean rate {expected.rate.mean():.3f}" in out
    assert Path("one/map.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in cli("estimate", *FILES, "-o", "one").err


def test_estimate_names_a_mistake_and_writes_nothing(cli):
    status, _, err = cli("estimate", *FILES, "--antennas", "1", "--precoder", "zf")
    assert status == 2
    assert "more antennas than users" in err
    assert not Path("outputs").exists()


SITE_CASES = ROOT / "tests/data/cases/sites"


def test_commands_say_what_was_read_and_take_the_choices(cli):
    flags = ["--stations", SITE_CASES / "sectors.csv", "--near", "50.106,8.606,2000", "-M", 1]
    status, out, _ = cli("estimate", *flags, "--where", "operator=A", "--merge-sites", "--K", 4)
    assert status == 0
    assert "9 rows kept, skipped 6 not matching where; columns lon and lat in degrees" in out
    assert "4 users, 3 stations, 9 antennas" in out
    assert "--K for that many users" in cli("estimate", *flags, "--overwrite").err
    assert (
        "no row is left"
        in cli("estimate", *flags[:2], "--near", "-37.8", "145", "900", "-o", "b").err
    )
    keys = [f"network.stations={SITE_CASES}/sectors.csv", "network.where.operator=A", "sweep.K=4"]
    arguments = [*SITES, *keys, "network.merge_sites=true", "network.antennas=2", "users=all"]
    assert "merged into 3 sites" in cli("plan", *arguments).out
    assert "3 stations with 18 antennas" in cli("run", *arguments).err
    assert "0 of 6 cells" in cli("run", "out").err
    assert pipeline.load_network("out", realization=0).antennas.tolist() == [6, 6, 6]


def test_a_standard_model_is_swept_and_warns_once(cli):
    model = ["pathloss=indoor_office", "sweep.pathloss.line_of_sight=[random,never]"]
    assert cli("run", *SMALL, *model).err.count("IndoorOffice holds up to 150 m") == 1
    net = pipeline.load_network("out", realization=1, pathloss_line_of_sight="random")
    stored = pipeline.open_results("out").rate.sel(
        estimator="sere", realization=1, pathloss_line_of_sight="random"
    )
    assert sere.estimate(net, "sere", subnetwork=net.central).rate.mean() == stored.values.item()


def test_a_users_text_stays_text_in_every_table(cli):
    Path("named.py").write_text("def loss(d, name=''):\n    return (len(name) + d) ** -3.5\n")
    names = {"sweep.pathloss.name": ["=1+1", "<b>$x^$ \\input"], "pathloss._target_": "named.loss"}
    pipeline.run([*SMALL, names])
    assert cli("report", "out").status == 0
    del sys.modules["named"]
    assert ",'=1+1," in Path("out/tables/rate.csv").read_text()
    assert r"\textless{}b\textgreater{}\$x" in Path("out/tables/rate.tex").read_text()
    assert "<b>" not in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("name", "flags", "keys", "rate"),
    [
        ("nan_no_path.npy", ["--gains-missing", "nan"], ["network.gains_missing=nan"], 6.926),
        ("not_heard_100.csv", ["--gains-missing", "100"], ["network.gains_missing=100"], 12.914),
        ("rssi_room.txt", ["--gains-columns", "1-4"], ["network.gains_columns=[1,2,3,4]"], 14.958),
        ("height_floor.csv", ["--gains-columns", "AP*"], ["network.gains_columns=AP*"], 15.124),
    ],
)
def test_the_keys_for_dirty_gains_are_flags_and_config_keys(cli, name, flags, keys, rate):
    file = ROOT / "tests/data/cases/misread" / name
    said = cli(
        "estimate",
        "--gains",
        file,
        "--gains-axes",
        "user,station",
        "--gains-unit",
        "db",
        "--antennas",
        4,
        "--method",
        "sere",
        *flags,
    )
    assert f"mean rate {rate:.3f}" in said.out
    sites = [
        "network=sites",
        f"network.gains={file}",
        "network.gains_unit=db",
        "network.gains_axes=[user,station]",
        "network.antennas=4",
    ]
    ds = pipeline.run([*sites, *keys, "users=all", "methods=sere", "cluster=serial", "output=out"])
    assert round(float(ds.rate.mean()), 3) == rate
    assert "out: 0 of" in cli("run", "out").err


def test_position_columns_is_a_flag(cli):
    flags = ["--stations", ROOT / "tests/data/cases/misread/grid_suffix.csv", "--crs", "EPSG:2039"]
    assert (
        "3 stations"
        in cli("estimate", *flags, "--position-columns", "X_ITM,Y_ITM", "-K", 4, "-M", 1).out
    )
