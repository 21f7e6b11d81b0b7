"""A store knows what its cells were made from, and mixes and loses none of them."""

import itertools
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pipeline
import sere
from tests.support import SMALL, assert_not_recomputed, contents, done_cells, dying_after, run

pytestmark = [
    pytest.mark.filterwarnings("ignore::sere.AccuracyWarning"),
    pytest.mark.usefixtures("edit"),
]
RULES = """
import os
import numpy as np
import sere

WEIGHTS = np.load("weights.npy") if os.path.exists("weights.npy") else None
SCALES = [1]

def trained(net, moments, rng):
    return WEIGHTS * moments.power_w

def from_its_file(realization):
    return sere.Network.from_gains(np.load(f"setups/{realization}.npy"), antennas=2)

def drawn(seed):
    gains = 1e-9 * np.random.default_rng(seed).random((4, 8))
    return sere.Network.from_gains(gains)

def restated(result):
    return result.rate

def weighted(net, result):
    total = result.rate.mean()
    if net.K > 25:
        total += 1 * SCALES[0]
        total *= 2
    return total

def own_power(result):
    return 1.0

def boosted(net, moments, rng, power=1):
    return moments.power_w / power

def file(result): return 1.0
def rate_units(result): return 1.0
def sum_rate(result): return 1.0
"""
UPLINK = ["M=1", "K=6", "users=all", "link=uplink", "bound=hardening", "precoder=mr", "snr_db=100"]
OWN = ["cluster=serial", "output=out", "network=own", "methods=monte_carlo"]
OWN += ["sweep.fading_samples=4"]
AUTO = ["methods=auto", "users=all"]


def refused(*request, match):
    """And the store stays as it is."""
    files = contents("out/results.zarr")
    with pytest.raises(pipeline.InputError, match=match):
        pipeline.run(request)
    assert contents("out/results.zarr") == files


@pytest.mark.parametrize("cluster", ["serial", "local"])
@pytest.mark.slow
def test_new_weights_are_noticed_with_nothing_to_compute(edit, cluster):
    request = [*SMALL, *UPLINK, "allocation=rules.trained", f"cluster={cluster}"]
    np.save("weights.npy", 1e-3)
    before = pipeline.run(request).load()
    np.save("weights.npy", 1.0), edit()
    refused(*request, match="(?s)another version of rules.trained.*weights.npy has changed")
    np.save("weights.npy", np.float32(1e-3)), edit()  # another file, with the same effect
    assert_not_recomputed(before, pipeline.run(request))


@pytest.mark.parametrize("more", ["metrics=rules.restated", "precoder=mr", "seed=0"])
def test_one_replaced_file_among_many_is_noticed(more):
    Path("setups").mkdir()
    for setup in range(50):
        np.save(f"setups/{setup}.npy", 1e-9 * np.random.default_rng(setup).random((4, 8)))
    request = [*OWN, "network.function=rules.from_its_file", "sweep.realizations=50"]
    pipeline.run(request)
    np.save("setups/37.npy", 100 * np.load("setups/37.npy"))
    refused(*request, more, match="(?s)realization=37.*37.npy has changed")


@pytest.mark.parametrize(
    ("old", "new"),
    [("        total *= 2", "    total *= 2 if net.K < 25 else 3"), ("S = [1]", "S = [2]")],
)
def test_an_edit_that_only_one_setting_shows_is_noticed(edit, old, new):
    edit("        total *= 2", "    total *= 2")
    request = [*SMALL, "K=[12,30]", "metrics=rules.weighted"]
    pipeline.run([*request, "shard=1/2"])
    text = Path("rules.py").read_text().replace(old.strip(), new.strip())
    edit(RULES, text)
    pipeline.run([*request, "shard=2/2", "output=other"])
    refused(*request, "sweep.realizations=5", match="the weighted at .* K=30 ")
    with pytest.raises(pipeline.InputError, match="different versions of rules.weighted"):
        pipeline.merge(["out", "other"], "both")


def test_shards_merge_across_an_edit_of_a_comment(edit):
    request = ["metrics=rules.restated", "sweep.realizations=4"]
    run(*request, "shard=1/2")
    edit("def restated(result):", "# Why\ndef restated(\n    result,\n):  # how")
    run(*request, "shard=2/2", "output=other")
    assert pipeline.merge(["out", "other"], "both").restated.notnull().all()


def test_an_edited_function_loads_no_other_network(edit):
    pipeline.run([*OWN, "network.function=rules.drawn", "sweep.realizations=2"])
    assert pipeline.load_network("out", realization=1, network=sys.modules["rules"].drawn).K == 4
    edit("1e-9 * np.random", "1.1e-9 * np.random")
    with pytest.raises(pipeline.InputError, match="another network"):
        pipeline.load_network("out", realization=1, network=__import__("rules").drawn)


def test_an_axis_cannot_take_the_name_of_a_stored_metric():
    before = run(*UPLINK, "allocation=rules.boosted", "metrics=rules.own_power")
    request = [*SMALL, *UPLINK, "allocation=rules.boosted", "sweep.own.power=[1,2]"]
    refused(*request, match="own_power both as an axis and as a metric")
    xr.testing.assert_equal(pipeline.open_results("out"), before)


@pytest.mark.parametrize("name", ["file", "rate_units", "sum_rate"])
def test_a_metric_cannot_take_a_name_of_the_exports_or_the_tables(name):
    with pytest.raises(pipeline.InputError, match=f"SERE uses {name} itself"):
        run(f"metrics=rules.{name}")


@pytest.mark.parametrize("is_a_merge", [False, True], ids=["a tighter rtol", "a merge"])
@pytest.mark.slow
def test_no_kill_makes_a_finished_cell_pending(is_a_merge):
    dataset = [*AUTO, "store.per_user=true", "sweep.realizations=12"]
    run(*dataset, "rtol=0.05", "output=loose"), run(*dataset, "rtol=0.004", "output=tight")
    ends = [pipeline.open_results(name, "users").rate.load() for name in ("loose", "tight")]
    assert not ends[0].equals(ends[1])
    for steps in itertools.count(3, 4):
        shutil.rmtree("out", ignore_errors=True)
        shutil.copytree("loose", "out")
        with dying_after(steps):
            pipeline.merge(["tight"], "out") if is_a_merge else run(*dataset, "rtol=0.004")
            break
        assert done_cells() == 12
        ds, rates = pipeline.open_results("out"), pipeline.open_results("out", "users").rate
        assert ((rates == ends[0]).all("user") | (rates == ends[1]).all("user")).all()
        assert_allclose(rates.mean("user"), ds.rate, rtol=1e-6)
    assert steps > 20


def test_a_metric_is_added_while_an_unmet_tolerance_is_loosened():
    before = run(*AUTO, "rtol=1e-5", "max_samples=64")
    assert (before.doubt > 0).all()
    after = run(*AUTO, "rtol=0.2", "metrics=rules.restated")
    assert_allclose(after.rate, before.rate)
    assert_allclose(after.restated, after.rate, rtol=1e-6)


@pytest.mark.parametrize("kind", ["a large error", "spot checks"])
def test_a_later_metric_belongs_to_the_stored_result(kind, monkeypatch):
    request = [*AUTO, "K=2", "M=1", "beta=1", "max_samples=2", "sweep.realizations=8"]
    if kind == "spot checks":
        monkeypatch.setattr("sere._methods.auto.effort._USUAL_SECONDS", 1e-4)
        request = [*AUTO, "K=400", "M=40", "rtol=0.05", "sweep.realizations=2"]
    before = run(*request)
    assert ((before.auto_samples == 0) if "M=40" in request else (before.error > before.rate)).any()
    after = run(*request, "rtol=0.5", "metrics=rules.restated")
    assert_allclose(after.restated, before.rate, rtol=1e-6)
    grown = run(*request, "metrics=rules.restated", "sweep.realizations=9")
    assert_allclose(grown.restated, grown.rate, rtol=1e-6)


SCRIPT = """
import pipeline

def quiet(net, moments, rng):
    return 0.5 * moments.power_w

pipeline.run([{"allocation": quiet}, *%r])
"""


@pytest.mark.slow
def test_only_its_script_goes_on_with_a_function_of_a_script():
    Path("study.py").write_text(SCRIPT % [*SMALL, *UPLINK])
    subprocess.run([sys.executable, "study.py"], check=True)
    command = [str(Path(sys.executable).with_name("sere")), "run", "out"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "defined in a script" in done.stderr) == (2, True)
    assert Path("out/source/study.py").read_text() == Path("study.py").read_text()


@pytest.mark.slow
def test_a_reviewer_can_run_the_sweep_again_from_its_folder(edit, monkeypatch):
    np.save("weights.npy", 0.5)
    before = run(*UPLINK, "allocation=rules.trained")
    made_from = json.loads(Path("out/source/made_from.json").read_text())
    assert made_from["versions"]["sere"] == sere.__version__
    assert "commit" in made_from["versions"]
    assert list(made_from["files"]) == ["weights.npy"]
    Path("rules.py").unlink()
    shutil.copy("weights.npy", "out/source")
    command = [sys.executable, "-m", "pipeline", "run", "..", "output=../../again"]
    subprocess.run(command, cwd="out/source", check=True)
    xr.testing.assert_equal(pipeline.open_results("again").rate, before.rate)


STATEFUL = """
import importlib, logging
from functools import cache
import h5py
import numpy as np

logging.getLogger(__name__).addHandler(logging.FileHandler("my.log"))
SHARE = 1.0

@cache
def weights():
    return np.load("weights.npy")

def cached(moments):
    return weights() * moments.power_w

def shared(moments):
    logging.getLogger(__name__).error("called")
    return SHARE * moments.power_w

def from_hdf5(moments):
    with h5py.File("weights.h5") as file:
        return file["share"][()] * moments.power_w

def by_name(moments, context):
    return moments.power_w * (importlib.import_module("late").SHARE if context.realization else 1)

def meddling(moments, context):
    if context.realization == 1:
        open("lazy.py", "w").write("SHARE = 0.001")
    if context.realization < 2:
        return moments.power_w
    import lazy
    return lazy.SHARE * moments.power_w
"""


@pytest.fixture
def stateful(monkeypatch):
    Path("stateful.py").write_text(STATEFUL)
    monkeypatch.syspath_prepend(Path.cwd())
    yield
    for name in ("stateful", "late", "lazy"):
        sys.modules.pop(name, None)


@pytest.mark.usefixtures("stateful")
class TestWhatNoSourceShows:
    def test_weights_in_a_cache(self):
        np.save("weights.npy", 1.0)
        run(*UPLINK, "allocation=stateful.cached")
        np.save("weights.npy", 1e-3)
        request = [*SMALL, *UPLINK, "allocation=stateful.cached", "sweep.realizations=8"]
        refused(*request, match="weights.npy has changed")

    def test_a_value_that_the_program_set_on_the_module(self):
        __import__("stateful").SHARE = 1e-3
        with pytest.raises(pipeline.InputError, match="other numbers on a worker"):
            run(*UPLINK, "allocation=stateful.shared", "cluster=local", "cluster.workers=1")
        assert done_cells() == 0

    def test_shards_with_weights_that_hdf5_reads(self):
        for shard, share in enumerate([1.0, 1.0, 1e-3], 1):
            with h5py.File("weights.h5", "w") as file:
                file["share"] = share
            keys = f"shard={shard}/3", f"output=s{shard}", "sweep.realizations=3"
            run(*UPLINK, "allocation=stateful.from_hdf5", *keys)
        pipeline.merge(["s1", "s2"], "both")
        with pytest.raises(pipeline.InputError, match="differ in the rate of stateful.from_hdf5"):
            pipeline.merge(["s3"], "both")

    def test_a_log_keeps_no_shards_apart(self):
        for shard in (1, 2):
            run(*UPLINK, "allocation=stateful.shared", f"shard={shard}/2", f"output=s{shard}")
            del sys.modules["stateful"]
            time.sleep(0.05)
        assert pipeline.merge(["s1", "s2"], "both").rate.notnull().all()

    def test_a_module_that_is_imported_by_name(self):
        Path("late.py").write_text("SHARE = 1.0")
        run(*UPLINK, "allocation=stateful.by_name")
        assert Path("out/source/late.py").read_text() == "SHARE = 1.0"
        Path("late.py").write_text("SHARE = 0.001")
        refused(*SMALL, *UPLINK, "allocation=stateful.by_name", match="late.py has changed")

    def test_a_module_that_is_edited_before_its_first_import(self):
        Path("lazy.py").write_text("SHARE = 1.0")
        with pytest.raises(pipeline.InputError, match="lazy.py, which .* changed during the run"):
            run(*UPLINK, "allocation=stateful.meddling", "sweep.realizations=4")
        assert (pipeline.open_results("out").status.sel(realization=[2, 3]) == 0).all()
