"""Any key of the physics as an axis."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pipeline
import sere
from sere._nodes import clustering
from tests.support import (
    ROOT,
    SMALL,
    FailingDisk,
    assert_not_recomputed,
    assert_same_rates,
    run,
    unpack_sample,
)

DATASET = ["users=all", "store.per_user=true", "store.gains=true", "sweep.realizations=1"]
DATASET += ["snr_db=120"]
MANY = {
    "network.shadowing_db": [0, 6],
    "pathloss.d1_m": [80, 50],
    "clustering": ["spectral", "kmeans"],
    "network.antennas": [1, 2],
    "alpha": ["null", 1e-11],
    "power_w": [1, 2],
    "seed": [3, 0],
}
OWN = """
import numpy as np
def loss(distance_m, exponent=3.5):
    return (1 + distance_m) ** -exponent
def stripes(net, M, seed):
    return np.arange(net.K) % M, np.arange(len(net.antennas)) % M
def wrong(net, M, seed):
    return np.zeros(3), np.zeros(3)
"""


@pytest.fixture
def own(in_scratch_folder):
    Path("own.py").write_text(OWN)
    yield
    sys.modules.pop("own", None)


def axes(labels):
    return [f"sweep.{key}=[{','.join(map(str, values))}]" for key, values in labels.items()]


def at(ds, plain):
    chosen = {key.replace(".", "_"): np.nan if one == "null" else one for key, one in plain.items()}
    return ds.sel({dim: one for dim, one in chosen.items() if dim in ds.dims}, drop=True)


@pytest.mark.slow
def test_a_cell_of_many_axes_equals_that_cell_alone():
    ds = run(*DATASET, *axes(MANY))
    further = sorted(key.replace(".", "_") for key in MANY)
    assert ds.rate.dims == (
        "method",
        "precoder",
        "snr_db",
        "M",
        "beta",
        "K",
        *further,
        "realization",
    )
    tree = xr.open_datatree("out/results.zarr", engine="zarr", consolidated=False)
    assert {"subnetwork_alpha", "subnetwork_power_w"} == set(tree["subnetworks"].data_vars)
    assert tree["users"].x_m.dims == (
        "beta",
        "K",
        "network_antennas",
        "seed",
        "realization",
        "user",
    )
    for index, picks in enumerate(["0101010", "1010101", "1101100"]):
        plain = {key: MANY[key][int(pick)] for key, pick in zip(MANY, picks, strict=True)}
        alone = run(
            *DATASET, *(f"{key}={one}" for key, one in plain.items()), f"output=alone{index}"
        )
        assert_same_rates(at(ds, plain), alone)
        users = pipeline.open_results(f"alone{index}", "users")
        xr.testing.assert_equal(at(pipeline.open_results("out", "users"), plain), users)
        cell = {
            key.replace(".", "_"): plain[key] for key in plain if key not in ("alpha", "power_w")
        }
        loaded, expected = (
            pipeline.load_network("out", **cell),
            pipeline.load_network(f"alone{index}"),
        )
        assert_array_equal(sere.estimate(loaded, "sere").rate, sere.estimate(expected, "sere").rate)


def test_the_other_keys_as_axes():
    labels = {
        "users": ["all", "central"],
        "precision": ["auto", "double"],
        "solver.iterations": ["null", 5],
    }
    labels |= {"network.wrap_around": [True, False], "network.side_m": [500, 900]}
    ds = run(*axes(labels), "sweep.realizations=1")
    for pick in (0, 1):
        plain = {key: values[pick] for key, values in labels.items()}
        alone = run(
            *(f"{key}={one}" for key, one in plain.items()),
            f"output={pick}",
            "sweep.realizations=1",
        )
        assert_same_rates(at(ds, plain), alone)


def test_what_an_axis_leaves_unchanged_is_made_once(monkeypatch):
    from sere._monte_carlo.clustered import sampling
    from sere._nodes import drops

    run("output=warm", "network.shadowing_db=4")  # a process loads each set of kernels once
    calls = []
    for module, name in (
        (clustering, "k_means"),
        (drops, "drop_in_square"),
        (sampling, "stream_key"),
    ):
        real = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, real=real, name=name: (calls.append(name), real(*a))[1]
        )
    run("sweep.network.shadowing_db=[0,4,8]", "sweep.alpha=[1e-12,1e-11]", "sweep.realizations=2")
    assert [calls.count(name) for name in ("drop_in_square", "k_means", "stream_key")] == [2, 2, 6]


def test_a_count_of_stations_replaces_beta(cli):
    grid = [one for one in SMALL if "beta" not in one]
    pipeline.run([*grid, "sweep.network.station_count=[30,40]", "sweep.network.antennas=[1,3]"])
    few, many = (
        pipeline.load_network(
            "out", realization=0, network_station_count=count, network_antennas=each
        )
        for count, each in ((30, 1), (40, 3))
    )
    assert (few.N, many.N, len(many.antennas)) == (30, 120, 40)
    assert_array_equal(few.stations_m, many.stations_m[:30])
    assert (
        "sweep.beta is set by network.station_count"
        in cli("run", *SMALL, "network.station_count=9").err
    )


def test_a_store_of_sites_gains_an_axis_of_antennas(cli):
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    sites = [
        *SMALL[:3],
        *SMALL[5:],
        "network=sites",
        "network.stations=stations.csv",
        "network.users=users.csv",
    ]
    before = pipeline.run([*sites, "network.antennas=4"]).load()
    ds = pipeline.run(["out", "sweep.network.antennas=[4,8]"])
    assert_array_equal(ds.seconds.sel(network_antennas=4), before.seconds)
    alone = pipeline.run([*sites, "network.antennas=8", "output=alone"])
    assert_array_equal(ds.rate.sel(network_antennas=8), alone.rate)


@pytest.mark.parametrize("old", ["format1", "format2"])
@pytest.mark.slow
def test_a_released_store_gains_axes_without_computing_again(cli, old):
    unpack_sample(old, "out")
    before = {
        group: pipeline.open_results("out", group).load() for group in ("", "users", "subnetworks")
    }
    size = before[""].rate.size
    more = ["out", "sweep.power_w=[1,2]", "sweep.pathloss.d1_m=[60,50]"]
    assert f"; {3 * size} to compute" in cli("plan", *more).out
    assert f"{3 * size} of {4 * size} cells" in cli("run", *more).err
    for group, expected in before.items():
        found = pipeline.open_results("out", group).sel(power_w=1, pathloss_d1_m=50, drop=True)
        added = {"": ["doubt"], "users": ["rough_tail"]}.get(group, [])
        assert all((found[name] == -1).all() for name in added)  # older cells stay unjudged
        blank = [name for name in ("bias", "stderr") if name in found and name not in expected]
        assert not any(found[name].fillna(0).any() for name in blank)  # the paper's has no bias
        found = found.drop_vars(added + blank)
        if "snr_db" in found.dims:  # the noise stays, so the powers now have other SNRs
            assert found.snr_db.isnull().all()
            found = found.assign_coords(snr_db=expected.snr_db)
        xr.testing.assert_equal(
            found.rename({"subnetwork_power_w": "power_w"} if "subnetwork" in found.dims else {}),
            expected,
        )
    assert f"{size} of {size} cells" in cli("run", "out", "power_w=3", "pathloss.d1_m=50").err
    assert cli("status", "out").status == 0


@pytest.mark.slow
def test_a_kill_at_any_point_of_gaining_an_axis_loses_nothing(monkeypatch):
    kind, more = [*DATASET[:2], "sweep.realizations=1"], ["sweep.alpha=[null,1e-11]"]
    first, fresh = run(*kind, "output=first"), run(*kind, *more, "output=fresh")
    alphas = pipeline.open_results("first", "subnetworks").alpha.values.ravel()
    disk, allowed = FailingDisk(monkeypatch, OSError(5, "killed")), 0
    while True:
        shutil.rmtree("out", ignore_errors=True)
        shutil.copytree("first", "out")
        disk.room = allowed
        try:
            run(*kind, *more)
            break
        except pipeline.RunError:
            disk.room = 10**6
        assert_not_recomputed(first, at(pipeline.open_results("out"), {"alpha": "null"}))
        held = at(pipeline.open_results("out", "subnetworks"), {"alpha": "null"})
        assert_array_equal(held.get("subnetwork_alpha", held.get("alpha")).values.ravel(), alphas)
        after = run(*kind, *more)
        assert_same_rates(after, fresh)
        assert_not_recomputed(first, at(after, {"alpha": "null"}))
        allowed += 1 if allowed < 3 else 7
    assert allowed > 30


@pytest.mark.slow
def test_the_users_functions_are_swept_recorded_and_never_imported(own, cli):
    base = ["pathloss._target_=own.loss", "sweep.realizations=1", "users=all"]
    before = run(*base)
    ds = run(*base, "sweep.pathloss.exponent=[3,3.5]", "sweep.clustering=[kmeans,own.stripes]")
    assert_not_recomputed(before, ds.sel(pathloss_exponent=3.5, clustering="kmeans", drop=True))
    module = sys.modules.pop("own")
    assert cli("report", "out").status == 0
    cell = {"pathloss_exponent": 3, "pathloss": module.loss}
    with pytest.raises(pipeline.InputError, match="clustering="):
        pipeline.load_network("out", clustering="own.stripes", **cell)
    net = pipeline.load_network("out", clustering=module.stripes, **cell)
    stored = ds.rate.sel(estimator="sere", pathloss_exponent=3, clustering="own.stripes")
    assert sere.estimate(net, "sere").rate.mean() == stored.item()
    assert "own" not in sys.modules
    Path("own.py").write_text(OWN.replace("np.arange(net.K) % M", "np.arange(1, net.K + 1) % M"))
    assert "is now another" in cli("run", "out").err
    status, _, err = cli("run", *SMALL, "clustering=own.wrong", "output=wrong")
    assert (status, "one label per user (20)" in err, Path("wrong").exists()) == (2, True, False)


def test_keywords_that_clash_make_only_their_cells_infeasible(cli):
    ds = run("sweep.precoder=[rzf,zf]", "sweep.alpha=[null,1e-11]")
    assert ds.status.max(["method", "realization"]).squeeze().values.tolist() == [[1, 1], [2, 1]]
    assert "alpha must be left out" in cli("status", "out").out


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("sweep.cluster.workers=[1,2]", "cluster.workers is no key of the physics"),
        ("sweep.network.shadowing=[0,4]", "Did you mean 'network.shadowing_db'"),
        ("sweep.pathloss.d1=[60]", "Did you mean 'd1_m'"),
        ("sweep.pathloss.d1_m=[60,abc]", "d1_m must be a number"),
        ("sweep.network.antennas=[1,2.5]", "sweep.network.antennas must be a whole number"),
        ("sweep.clustering=[kmeans,3]", "unknown clustering 3"),
        ("sweep.alpha=[[1,2]]", "sweep.alpha must be a number"),
        ("sweep.pathloss=[three_slope,log_distance]", "--multirun"),
        ("sweep.store.gains=[true]", "cannot be an axis"),
        ("sweep.alpha=1e-9 sweep.precoder=zf", "alpha must be left out"),
        ("shard=0/4", "shard must be i/n"),
        ("shard=5/4", "shard must be i/n"),
        ("sweep.alpha={start:1,stop:9e4} sweep.power_w={start:1,stop:9e4}", "over the limit"),
        ("clustering=spectral sweep.K=20000", "use 'kmeans'"),
    ],
)
def test_a_wrong_axis_gives_one_message_and_writes_nothing(cli, overrides, message):
    status, out, err = cli("run", *overrides.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(Path().iterdir())


def test_differences_are_paired_and_drawn(cli):
    ds = run(
        "sweep.clustering=[kmeans,spectral,strongest]",
        "sweep.alpha=[null,1e-11]",
        "sweep.realizations=5",
        tables=True,
    )
    table = pipeline.difference_table(ds.sel(estimator="sere", alpha=1e-11), "clustering")
    assert table[["clustering", "baseline"]].values.tolist() == [
        ["spectral", "kmeans"],
        ["strongest", "kmeans"],
        ["strongest", "spectral"],
    ]
    rates = ds.rate.sel(estimator="sere", alpha=1e-11).squeeze()
    paired = stats.ttest_rel(rates.sel(clustering="strongest"), rates.sel(clustering="spectral"))
    assert_allclose(table.loc[2, ["ci_low", "ci_high"]].astype(float), paired.confidence_interval())
    assert len(pipeline.difference_table(ds, "clustering", baseline="strongest")) == 8
    assert len(pd.read_csv("out/tables/difference_alpha.csv")) == 6

    figure = pipeline.plots.quantity_vs_axis(ds, "clustering", "seconds", panel="alpha")
    drawn = figure.axes[0].containers[1].lines[0].get_ydata()
    assert_allclose(
        drawn.astype(float),
        ds.seconds.sel(estimator="sere", alpha=1e-11).mean("realization").squeeze(),
    )
    assert cli("report", "out").status == 0
    assert {"rate_vs_alpha.png", "rate_vs_clustering.png"} <= {
        p.name for p in Path("out/figures").iterdir()
    }
    with pytest.raises(pipeline.InputError, match="Did you mean 'clustering'"):
        pipeline.plots.quantity_vs_axis(ds, "clusterin")


def test_estimate_takes_the_overrides_of_run(cli):
    overrides = [
        "sweep.M=3",
        "sweep.K=30",
        "sweep.beta=3",
        "clustering=spectral",
        "pathloss.d1_m=80",
    ]
    assert (
        cli(
            "estimate",
            *overrides,
            "--method",
            "sere",
            "--seed",
            "4",
            "alpha=1e-11",
            "sweep.snr_db=100",
        ).status
        == 0
    )
    net = sere.Network.random(
        3, 3, 30, 4, clustering="spectral", pathloss=sere.pathloss.ThreeSlope(10, 80)
    )
    expected = sere.estimate(net, "sere", alpha=1e-11, noise_w=1e-10).rate
    assert_allclose(pd.read_csv("outputs/estimate/rates.csv").rate, expected)
    assert "use `sere run`" in cli("estimate", "sweep.K=[30,40]").err
