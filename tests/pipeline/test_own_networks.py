"""Networks that a function of the user's makes."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pipeline
import sere
from tests.support import assert_not_recomputed, assert_same_rates
from tests.support import run as run_built_in

pytestmark = [
    pytest.mark.filterwarnings("ignore::sere.AccuracyWarning"),
    pytest.mark.usefixtures("edit"),
]
RULES = """
import ctypes, time
import numpy as np
import sere

SIDE = np.array(2000.0)

def uniform(K, M, beta, seed):
    return sere.Network.random(M, beta, K, seed, side_m=float(SIDE))

def scattering(K, M, beta, seed):
    return sere.Network.random(M, beta, K, seed, antennas=4, correlation=sere.LocalScattering(15))

def hot_spot(seed, spread_m=50.0, stations=30):
    rng = np.random.default_rng(seed)
    users = rng.normal(500, spread_m, (8, 2))
    return sere.Network.from_positions(users, rng.uniform(0, 1000, (stations, 2)), M=1)

def growing(realization):
    return sere.Network.random(1, 3, 5 + realization, realization)

def late(realization):
    return sere.Network.random(1, 3, 5 + realization // 4, realization)

def from_a_file(realization, folder):
    return sere.Network.from_gains(np.load(f"{folder}/setup{realization}.npy"))

def unseeded():
    return sere.Network.random(1, 3, 8, np.random.default_rng().integers(10**9))

def faulty(realization, how):
    if realization == 1 and how == "raises":
        1 / 0
    if realization == 1 and how == "crashes":
        ctypes.string_at(0)
    if realization == 1 and how == "hangs":
        time.sleep(99)
    return sere.Network.random(1, 3, 8, realization)

def miscounted(K):
    return sere.Network.random(1, 3, K + 1)

def gains(seed):
    return np.ones((3, 4))

def unknown(users):
    pass

def stations_told(stations):
    return stations

def control(net, moments, rng, stations):
    assert stations == len(net.antennas)
    return moments.power_w
"""
DATASET = ["users=all", "store.per_user=true"]
OWN = ["cluster=serial", "methods=[sere,monte_carlo]", "sweep.realizations=3", "network=own"]
OWN += ["sweep.fading_samples=4", "users=central", "output=out"]
GRID = ["sweep.M=[1,2]", "sweep.beta=[2,3]", "sweep.K=[12,20]"]


def run(function, *keys):
    return pipeline.run([*OWN, f"network.function=rules.{function}", *keys]).load()


def group(name, path="out"):
    return pipeline.open_results(path, name).load()


def rules():
    return __import__("rules")


@pytest.mark.parametrize("kind", [[], DATASET, ["pilots.count=4", "pilots.assignment=random"]])
def test_a_function_that_restates_the_built_in_drop_gives_its_rates(kind):
    assert_same_rates(run("uniform", *GRID, *kind), run_built_in(*GRID, *kind, "output=built_in"))


def test_correlated_fading_is_simulated_as_the_built_in_one_is():
    keys = ["sweep.M=1", "sweep.beta=3", "sweep.K=8", *DATASET]
    built_in = run_built_in(*keys, "network.antennas=4", "network.spread_deg=15", "output=other")
    assert_same_rates(run("scattering", *keys), built_in)
    with pytest.raises(pipeline.InputError, match=r"keeps no correlation.*network="):
        pipeline.load_network("out", realization=1)
    net = pipeline.load_network("out", realization=1, network=rules().scattering)
    assert_array_equal(
        net.correlation(), pipeline.load_network("other", realization=1).correlation()
    )


def test_a_dataset_keeps_the_networks_along_the_functions_keywords():
    ds = run("hot_spot", *DATASET, "sweep.own.spread_m=[10,200]", "sweep.own.stations=[20,30]")
    assert [ds[dim].item() for dim in ("K", "M", "beta")] == [0, 0, 0]
    spread = group("users").x_m.std("user").mean(["realization", "own_stations"]).squeeze()
    assert spread[1] > 10 * spread[0]
    place = {"own_spread_m": 200, "own_stations": 20, "realization": 2}
    net = pipeline.load_network("out", **place)
    made = rules().hot_spot(pipeline.cell_seed(0, beta=0, K=0, realization=2), 200, 20)
    assert_array_equal(net.users_m, made.users_m)
    assert_allclose(net.gains(), made.gains(), 1e-6)
    assert_allclose(
        sere.estimate(net, "sere").rate.mean(), ds.rate.sel(place).sel(estimator="sere"), 1e-4
    )


def test_a_keyword_also_reaches_the_other_functions_that_take_it():
    keys = ["metrics=rules.stations_told", "allocation=rules.control"]
    ds = run("hot_spot", "sweep.own.stations=[20,30]", *keys)
    assert (ds.stations_told == ds.own_stations).all()


def test_schemes_may_have_other_networks():
    schemes = {"few": {"own.stations": 10}, "many": {"own.stations": 40}}
    ds = run("hot_spot", *DATASET, {"sweep.scheme": schemes})
    assert (ds.status == 1).all()
    assert len(pipeline.load_network("out", scheme="few", realization=0).antennas) == 10
    with pytest.raises(pipeline.InputError, match="scheme=None is not in"):
        pipeline.load_network("out", realization=0)


@pytest.mark.slow
def test_a_store_resumes_and_gains_an_axis(caplog):
    before = run("hot_spot", *DATASET)
    with caplog.at_level("INFO", "pipeline"):
        xr.testing.assert_equal(pipeline.run("out").load(), before)
    assert "0 of 6 cells" in caplog.text
    keys = [*DATASET, "sweep.own.stations=[30,40]", "sweep.realizations=4"]
    ds = run("hot_spot", *keys)
    assert_not_recomputed(before, ds.sel(own_stations=30, drop=True))
    assert_same_rates(ds, run("hot_spot", *keys, "output=fresh"))
    xr.testing.assert_equal(group("stations"), group("stations", "fresh"))


@pytest.mark.slow
def test_shards_merge_into_the_whole_run():
    keys = [*DATASET, "sweep.own.stations=[20,30]"]
    for shard in "12":
        run("hot_spot", *keys, f"shard={shard}/2", f"output={shard}")
    assert_same_rates(pipeline.merge(["1", "2"], "out"), run("hot_spot", *keys, "output=whole"))
    xr.testing.assert_equal(group("gains"), group("gains", "whole"))


def test_networks_may_differ_in_size():
    run("growing", *DATASET, "sweep.realizations=6", "store.moments=true")
    counts = group("users").rate.sel(estimator="sere").count("user").squeeze()
    assert counts.values.tolist() == [5, 6, 7, 8, 9, 10]
    assert pipeline.load_network("out", realization=1).K == 6
    with pytest.raises(pipeline.InputError, match="from 5 to 10 users"):
        pipeline.moment_batches("out", method="sere")


def test_a_dataset_gives_batches_of_moments():
    run("hot_spot", *DATASET, "store.moments=true", "sweep.own.stations=[20,30]")
    (batch,) = pipeline.moment_batches("out", method="sere", own_stations=20)
    assert batch.signal.shape == (3, 8)


def test_a_network_too_large_for_the_dataset_fails_until_it_has_room():
    keys = [*DATASET, "sweep.realizations=5"]
    with pytest.warns(pipeline.FailedCellsWarning, match="2: .*set network.max_users"):
        before = run("late", *keys)
    ds = run("late", *keys, "network.max_users=8", "network.max_stations=24")
    assert (ds.status == 1).all()
    assert_not_recomputed(before, ds)


def test_each_setup_may_have_a_file_which_may_not_change():
    rng = np.random.default_rng(0)
    for number in range(4):
        np.save(f"setup{number}.npy", 1e-11 * rng.random((4, 12)))
    keys = [one for one in OWN if one != "users=central"]
    keys += ["network.function=rules.from_a_file", "own.folder=."]
    ds = pipeline.run(keys)
    assert json.loads(ds.attrs["config"])["users"] == "all"
    expected = sere.estimate(rules().from_a_file(2, "."), "sere").rate.mean()
    assert_allclose(ds.rate.sel(estimator="sere", realization=2), expected, 1e-5)
    with pytest.raises(pipeline.InputError, match="users=central needs positions"):
        run("from_a_file", "own.folder=.", "users=central")
    for number in range(4):
        np.save(f"setup{number}.npy", 1e-11 * rng.random((4, 12)))
    with pytest.raises(pipeline.InputError, match="another version of rules.from_a_file"):
        pipeline.run([*keys, "sweep.realizations=4"])


@pytest.mark.parametrize("edited", [("float(SIDE)", "float(SIDE / 2)"), ("2000.0", "900.0")])
def test_an_edited_function_is_refused(edit, edited):
    run("uniform", *GRID)
    edit(*edited)
    with pytest.raises(pipeline.InputError, match="rules.uniform"):
        run("uniform", *GRID, "sweep.realizations=4")


def test_a_function_that_ignores_its_seed_gets_a_warning(caplog):
    run("unseeded")
    assert "rules.unseeded gives other results each time" in caplog.text


@pytest.mark.parametrize(
    ("how", "keys", "reason"),
    [
        ("raises", [], "ZeroDivisionError.*rules.py line"),
        pytest.param(
            "crashes",
            ["cluster=local", "cluster.workers=2"],
            "Segmentation fault",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "hangs",
            ["cell_timeout_s=2", "methods=sere"],
            "longer than cell_timeout_s",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_bad_network_fails_alone(how, keys, reason):
    with pytest.warns(pipeline.FailedCellsWarning, match=reason):
        ds = run("faulty", f"own.how={how}", *DATASET, *keys)
    assert ds.status.sel(estimator="sere").squeeze().values.tolist() == [1, 3, 1]


@pytest.mark.parametrize(
    ("function", "keys", "message"),
    [
        ("gains", [], "a ndarray, and not a sere.Network"),
        ("miscounted", ["sweep.K=8"], "9 users at sweep.K=8"),
        ("hot_spot", ["sweep.K=9"], "8 users at sweep.K=9"),
        ("hot_spot", ["sweep.K=[8,9]"], "rules.hot_spot takes no K"),
        ("unknown", [], "those of K, M, beta, seed, realization that it names.*'users'"),
        ("absent", [], r"network.function \(rules.absent\)"),
        ("hot_spot", ["network.function=null"], "needs network.function=MODULE.FUNCTION"),
        ("hot_spot", ["pathloss=umi"], "leave out pathloss"),
        ("hot_spot", ["clustering=spectral"], "leave out pathloss and clustering"),
        ("hot_spot", ["network.side_m=100"], "other kinds than network=own"),
        ("hot_spot", ["sweep.own.spread_m={start:1,stop:20000}"], "over the limit of 10,000"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(function, keys, message):
    with pytest.raises(pipeline.InputError, match=message):
        run(function, *keys)
    assert not Path("out").exists()


@pytest.mark.slow
def test_the_other_commands_take_it(cli):
    keys = ["network=own", "network.function=rules.hot_spot"]
    assert "8 users, 30 stations" in cli("estimate", *keys).out
    assert cli("plan", *keys, "methods=auto", "sweep.own.stations=[20,30]").status == 0
    Path("whole.yaml").write_text(cli("config", *OWN, *keys, *DATASET).out)
    assert cli("run", "whole.yaml", "sweep.own.stations=[20,30]").status == 0
    assert cli("status", "out").status == cli("report", "out").status == 0
    assert Path("out/figures/network_map.pdf").exists()
    page = Path("out/report.html").read_text()
    assert "rules.hot_spot" in page
    assert "K = 0" not in page
