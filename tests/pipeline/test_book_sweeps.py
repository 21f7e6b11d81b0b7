"""The uplink, local processing and correlation in sweeps, datasets and commands."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pipeline
import sere
from tests.support import ROOT, assert_not_recomputed, run

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
DATASET = ["users=all", "store.per_user=true", "sweep.realizations=1", "network.antennas=2"]
SITES = [
    "network=sites",
    "network.stations=examples/stations.csv",
    "network.users=examples/users.csv",
]
SEED = pipeline.cell_seed(0, beta=3, K=20, realization=0)


def test_each_keyword_is_an_axis_and_a_cell_holds_what_the_library_gives(cli):
    axes = {
        "link": ["uplink", "downlink"],
        "processing": ["central", "local"],
        "lsfd": ["optimal", "none"],
        "bound": ["estimated", "hardening"],
        "uplink_power_w": [0.2],
        "power_exponent": [-1.0],
    }
    swept = [f"sweep.{key}={values}" for key, values in axes.items()]
    run(*DATASET, *swept, "allocation=fractional", "pilots.count=5", "network.spread_deg=20")
    assert "lsfd='none' weighs" in cli("status", "out").out
    net, users, rated = pipeline.load_network("out"), pipeline.open_results("out", "users"), 0
    for values in itertools.product(*axes.values()):
        cell = dict(zip(axes, values, strict=True))
        stored = users.rate.sel(cell).squeeze()
        try:
            model = cell | {"allocation": "fractional", "pilots": sere.Pilots(5)}
            estimate = sere.estimate(net, "sere", **model)
        except ValueError:
            assert stored.isnull().all()
            continue
        rated += 1
        assert_array_equal(stored.sel(estimator="sere"), estimate.rate)
        samples = int(pipeline.open_results("out").samples.max())
        assert_array_equal(
            stored.sel(estimator="monte_carlo"), sere.simulate(net, samples, SEED, **model).rate
        )
    assert rated == 6


@pytest.mark.parametrize("kind", [[], DATASET[:2]])
def test_the_channels_keys_are_axes_and_load_network_keeps_them(kind):
    plain = [*kind, *DATASET[2:], "network.shadowing_db=4"]
    before = run(*plain).load()
    after = run(
        *plain,
        "sweep.network.spread_deg=[null,10]",
        "sweep.network.shadowing_distance_m=[null,300]",
        "sweep.network.layout=[random,grid]",
        "sweep.network.antenna_spacing=[0.5,1]",
    )
    assert (after.status == 1).all()
    first = {
        "spread_deg": np.nan,
        "shadowing_distance_m": np.nan,
        "layout": "random",
        "antenna_spacing": 0.5,
    }
    earlier = after.sel({f"network_{key}": one for key, one in first.items()}, drop=True)
    assert_array_equal(earlier.rate, before.rate)
    if not kind:  # a dataset's cells are rated again, for their powers
        assert_not_recomputed(before, earlier)
    last = {"spread_deg": 10, "shadowing_distance_m": 300, "layout": "grid", "antenna_spacing": 1}
    cell = {f"network_{key}": one for key, one in last.items()}
    net = pipeline.load_network("out", **cell)
    model = {
        "shadowing_db": 4,
        "shadowing_distance_m": 300,
        "correlation": sere.LocalScattering(10, 10, 1),
    }
    same = sere.Network.random(net.M, 3, 20, SEED, antennas=2, layout="grid", **model)
    assert_array_equal(net.gains(), same.gains())
    assert_array_equal(net.correlation(), same.correlation())
    rate = sere.estimate(net, "sere", subnetwork=None if kind else net.central).rate.mean()
    assert_allclose(after.rate.sel(cell).sel(estimator="sere").item(), rate, rtol=1e-12)


def test_own_matrices_on_real_sites_are_kept_and_a_changed_file_is_refused(cli):
    shutil.copytree(ROOT / "examples", "examples")
    files = {
        "users": "examples/users.csv",
        "stations": "examples/stations.csv",
        "M": 2,
        "antennas": 2,
    }
    matrices = sere.Network.from_files(
        **files, correlation=sere.LocalScattering(20, 5)
    ).correlation()
    np.save("R.npy", matrices)
    keys = [*SITES, *DATASET, "sweep.M=2", "link=uplink", "methods=[sere]", "cluster=serial"]
    scattered = pipeline.run(
        [*keys, "network.spread_deg=20", "network.elevation_spread_deg=5", "output=one"]
    )
    given = pipeline.run([*keys, "network.correlation=R.npy", "output=two"])
    assert_allclose(given.rate, scattered.rate, rtol=1e-6)
    np.save("R.npy", matrices.conj())
    assert (
        "network.correlation (values)"
        in cli("run", *keys, "network.correlation=R.npy", "output=two").err
    )
    Path("R.npy").unlink()
    assert_array_equal(pipeline.load_network("two").correlation(), matrices)
    assert cli("run", "two", "sweep.realizations=2").status == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["bound=estimated"], "bound='estimated' needs link='uplink'"),
        (["lsfd=partial"], "lsfd='partial'"),
        (
            ["network.spread_deg=15", "network.antennas=2", "methods=[sere_original]"],
            "no correlation",
        ),
        (["network.spread_deg=15", "network.antennas=200"], "network.spread_deg: .*128 antennas"),
        (["network.shadowing_distance_m=9", "sweep.K=9000"], "network.shadowing_distance_m allows"),
        (["network.layout=hexagon"], "network.layout: unknown layout"),
        (
            [
                "network=sites",
                "network.gains=g.npy",
                "network.gains_unit=linear",
                "network.gains_axes=[user,station]",
                "users=all",
                "network.spread_deg=15",
            ],
            "network.spread_deg needs the positions",
        ),
    ],
)
def test_bad_keys_are_named_before_anything_is_written(keys, message):
    np.save("g.npy", np.full((3, 5), 1e-9))
    with pytest.raises(ValueError, match=message):
        pipeline.run([*keys, "output=out"])
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "keys",
    [
        ["uplink_power_w=1"],
        ["power_exponent=1"],
        ["station_power_w=1", "link=uplink"],
        ["network.antenna_spacing=1"],
        ["network.spread_deg=10"],
        ["network.shadowing_distance_m=9"],
    ],
)
def test_a_key_that_changes_no_cell_is_named(cli, keys):
    shown = cli("plan", *keys)
    assert f"{keys[0].partition('=')[0]} changes no cell" in shown.out + shown.err


@pytest.mark.parametrize("name", ["book_uplink", "book_downlink"])
@pytest.mark.slow
def test_the_books_presets_draw_their_schemes(cli, name):
    small = [
        "sweep.K=12",
        "network.station_count=16",
        "sweep.realizations=1",
        "sweep.fading_samples=40",
    ]
    ran = cli("run", f"experiment={name}", *small, "cluster=serial", "output=out")
    assert ran.status == 0
    assert "changes no cell" not in ran.out + ran.err
    rate = pipeline.open_results("out").rate.squeeze().load()
    for better, worse in [("P-MMSE", "MR"), ("LP-MMSE", "local MR")]:
        assert (rate.sel(scheme=better) > rate.sel(scheme=worse)).all()
    assert cli("report", "out").status == 0
    assert Path("out/figures/rate_cdf_by_scheme.png").exists()


def test_one_network_takes_the_link_and_the_spread_as_flags(cli):
    shutil.copytree(ROOT / "examples", "examples")
    files = ["--users", "examples/users.csv", "--stations", "examples/stations.csv", "--M", 1]
    flags = ["--link", "uplink", "--processing", "local", "--spread-deg", 15, "--antennas", 2]
    assert "local uplink" in cli("estimate", *files, *flags, "--output", "out").out
    net = sere.Network.from_files(*files[1:4:2], 1, antennas=2, correlation=sere.LocalScattering())
    expected = sere.rates(net, link="uplink", processing="local").rate
    assert_allclose(pd.read_csv("out/rates.csv").rate, expected)
