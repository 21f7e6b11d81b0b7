"""The user's own metrics in a sweep and its store."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pipeline
import sere
from tests.support import SMALL, assert_not_recomputed, assert_same_rates, run, unpack_sample

pytestmark = [
    pytest.mark.filterwarnings("ignore::sere.AccuracyWarning"),
    pytest.mark.usefixtures("edit"),
]
RULES = """
import numpy as np

SCALE = np.array(1.0)

def restated(result):
    return SCALE * result.rate

def efficiency(net, result, circuit_w=0.2):
    return result.rate.sum() / (result.station_power_w.sum() + circuit_w * net.N)
efficiency.units = "bit/J/Hz"

def told(context, net):
    return context.realization + 10 * context.serving.sum() + 1e4 * net.K

def meddling(net, result, context):
    for values in (result.rate, result.user_power_w, result.pilot, context.serving):
        values[...] = 0
    return 1

def noisy():
    return np.random.default_rng().random()

def undefined_once(result, context):
    return np.nan if context.realization == 1 else 2.0

def too_short(result):
    return result.rate[1:]

def text():
    return "high"

def unknown(nets):
    return 1

rate = Samples = prelog = _hidden = lambda result: 1
"""
ALL = "methods=[sere,sere_corrected,monte_carlo,auto]"
DATASET = ["users=all", "store.per_user=true"]
BOOK = ["pilots.count=4", "link=uplink", "bound=hardening", "sweep.M=1", "users=all"]
KINDS = pytest.mark.parametrize("kind", [[], DATASET, BOOK, [*BOOK, *DATASET]], ids=" ".join)


def users(path="out"):
    return pipeline.open_results(path, "users").load()


def assert_restated(ds, rtol=1e-6):
    """A metric gets Monte Carlo's rates without their bias."""
    bias = ds.bias.where(ds.estimator == "monte_carlo", 0) if "bias" in ds else 0
    assert_allclose(ds.restated, ds.rate - bias, rtol)


@KINDS
def test_a_metric_that_restates_the_rate_gives_the_rate(kind):
    ds = run(ALL, *kind, "metrics=rules.restated")
    assert (ds.status == 1).all()
    assert_restated(ds)
    assert_same_rates(ds, run(ALL, *kind, "output=plain"))
    if "store.per_user=true" in kind:
        assert_restated(users(), 1e-7)


@KINDS
def test_a_metric_is_added_to_a_finished_store_and_nothing_else_changes(kind, cli, caplog):
    before = run(ALL, *kind, "sweep.fading_samples=6")
    fewer = ["sweep.fading_samples=3", "rtol=0.5"]  # the stored samples count, and not these
    after = run(ALL, *kind, *fewer, "metrics=[rules.restated,rules.efficiency]")
    xr.testing.assert_equal(after[list(before.data_vars)], before)
    assert_restated(after)
    assert after.efficiency.notnull().all()
    assert after.efficiency.units == "bit/J/Hz"
    if "store.per_user=true" in kind:
        assert_restated(users())
        assert "efficiency" not in users()
    caplog.clear()
    with caplog.at_level("INFO", "pipeline"):
        xr.testing.assert_equal(pipeline.run("out").load(), after)
    assert "0 of 12 cells to compute" in caplog.text
    assert "Warning" not in caplog.text


@pytest.mark.parametrize("sample", ["format1", "format2", "format3"])
def test_a_metric_is_added_to_an_older_store(sample):
    unpack_sample(sample, "old")
    before = pipeline.open_results("old").load()
    after = pipeline.run(["old", "metrics=rules.restated", "cluster=serial"]).load()
    xr.testing.assert_equal(after.rate.where(before.status == 1), before.rate)
    assert_restated(after, 1e-4)
    assert_not_recomputed(before, after)


def test_a_metric_gets_what_the_library_would_give_it():
    ds = run(
        "methods=sere",
        "users=all",
        "metrics=[rules.efficiency,rules.told]",
        "sweep.own.circuit_w=[0,1]",
    )
    net = pipeline.load_network("out", realization=2)
    result = sere.estimate(net, "sere")
    found = ds.sel(realization=2).squeeze()
    sent = result.station_power_w.sum()
    assert_allclose(found.efficiency, result.rate.sum() / (sent + np.array([0, net.N])), 1e-5)
    assert_allclose(found.told, 2 + 10 * result.serving.sum() + 2e5)


def test_a_metric_cannot_change_what_is_stored():
    ds = run(*BOOK, *DATASET, "metrics=[rules.meddling,rules.restated]")
    assert_same_rates(ds, run(*BOOK, *DATASET, "output=plain"))
    assert_restated(ds, 1e-7)
    xr.testing.assert_equal(users().drop_vars("restated"), users("plain"))


@KINDS
def test_a_metric_follows_its_rate_when_samples_are_added(kind, caplog):
    run(*kind, "metrics=rules.restated")
    ds = run(*kind, "metrics=rules.restated", "sweep.fading_samples=9")
    assert_restated(ds)
    assert "lose their value" not in caplog.text

    ds = run(*kind, "sweep.fading_samples=12")
    assert ds.restated.sel(estimator="monte_carlo").isnull().all()
    assert ds.restated.sel(estimator="sere").notnull().all()
    assert "lose their value of restated" in caplog.text
    if "store.per_user=true" in kind:
        assert users().restated.sel(estimator="monte_carlo").isnull().all()
    ds = run(*kind, "metrics=rules.restated")
    assert_restated(ds)
    assert (ds.samples == 12).all()


def test_a_tighter_tolerance_refines_the_metric_too():
    first = run("methods=auto", "metrics=rules.restated", "rtol=0.1")
    ds = run("methods=auto", "metrics=rules.restated", "rtol=0.003")
    assert (ds.auto_samples > first.auto_samples).any()
    assert_restated(ds, 1e-7)


def test_a_store_with_metrics_grows_along_old_and_new_axes():
    before = run(*DATASET, "metrics=rules.restated")
    ds = run(*DATASET, "metrics=rules.restated", "sweep.K=[20,30]", "sweep.alpha=[null,0.1]")
    assert_restated(ds)
    assert_restated(users(), 1e-7)
    assert_not_recomputed(before, ds.isel(alpha=-1, drop=True))


@pytest.mark.parametrize("edited", [("SCALE * r", "2 * SCALE * r"), ("array(1.0)", "array(2.0)")])
def test_an_edited_metric_is_refused(edit, edited):
    before = run("metrics=rules.restated")
    edit(*edited)
    with pytest.raises(pipeline.InputError, match=r"(?s)rules\.restated.*another name"):
        run("metrics=rules.restated", "sweep.realizations=4")
    xr.testing.assert_equal(pipeline.open_results("out").load(), before)


def test_one_name_cannot_stand_for_two_functions():
    run("metrics=rules.restated")
    Path("more.py").write_text("def restated(): return 1")
    with pytest.raises(pipeline.InputError, match="the metric restated: 'rules.restated' in the"):
        run("metrics=more.restated")
    with pytest.raises(pipeline.InputError, match="would have one variable"):
        run("metrics=[rules.restated,more.restated]", "output=other")


def test_a_random_metric_gets_a_warning(caplog):
    run("metrics=rules.noisy")
    assert "rules.noisy gives other results each time" in caplog.text


def test_a_metric_that_fails_on_a_finished_cell_leaves_its_rate_and_can_be_mended(edit):
    before = run()
    with pytest.warns(pipeline.FailedCellsWarning, match="rules.too_short for metrics returned"):
        assert_same_rates(run("metrics=rules.too_short"), before)
    edit("[1:]", "")
    ds = run("metrics=rules.too_short")
    assert_allclose(ds.too_short, before.rate, 1e-6)
    assert_not_recomputed(before, ds)


def test_a_value_that_is_not_finite_fails_its_cell_alone():
    with pytest.warns(pipeline.FailedCellsWarning, match="2: .*not finite"):
        ds = run("metrics=rules.undefined_once")
    assert ds.status.squeeze().values.tolist() == [[1, 3, 1]] * 2
    with pytest.warns(pipeline.FailedCellsWarning, match="not real numbers"):
        run("metrics=rules.text", "output=other")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("rules.rate", "SERE uses rate itself"),
        ("rules.Samples", "SERE uses Samples itself"),
        ("rules.prelog", "SERE uses prelog itself"),
        ("rules._hidden", "the first a letter"),
        ("rules.unknown", "those of net, result, context that it names.*'nets'"),
        ("rules.absent", r"metrics \(rules.absent\)"),
        ("efficiency", "as module.function"),
        (lambda result: 1, "a lambda has none"),
    ],
)
def test_a_metric_that_cannot_work_is_refused_before_the_run(given, message):
    with pytest.raises(pipeline.InputError, match=message):
        run({"metrics": [given]})
    assert not Path("out").exists()


def test_a_metric_does_not_overwrite_a_variable_of_the_users():
    ds = run()
    (2 * ds.rate).to_dataset(name="restated").reset_coords(drop=True).drop_encoding().to_zarr(
        "out/results.zarr", mode="a", consolidated=False
    )
    with pytest.raises(pipeline.InputError, match="a variable of yours named restated"):
        run("metrics=rules.restated")
    shutil.rmtree("out/results.zarr/restated")
    assert_same_rates(run(), ds)


@pytest.mark.parametrize("kind", [[], DATASET], ids=" ".join)
def test_shards_merge_with_their_metrics_even_if_one_lacks_them(kind):
    run(*kind, "shard=1/2", "output=a", "metrics=rules.restated")
    run(*kind, "shard=2/2", "output=b")
    merged = pipeline.merge(["b", "a"], "out").load()
    assert 0 < merged.restated.notnull().sum() < merged.rate.size
    ds = pipeline.run("out").load()
    assert_restated(ds)
    assert_not_recomputed(merged, ds)
    if kind:
        assert_restated(users())


def test_a_merge_refuses_metrics_that_differ(edit):
    run("output=a", "metrics=rules.restated")
    edit("array(1.0)", "array(2.0)")
    run("output=b", "metrics=rules.restated")
    with pytest.raises(pipeline.InputError, match="different versions of rules.restated"):
        pipeline.merge(["a", "b"], "out")


def test_lost_files_of_a_metric_are_made_again():
    before, rows = run(*DATASET, "metrics=rules.restated"), users()
    for folder in ("restated", "users/restated"):
        shutil.rmtree(f"out/results.zarr/{folder}")
    assert_allclose(pipeline.run("out").restated, before.restated, 1e-6)
    assert_allclose(users().restated, rows.restated, 1e-6)


@pytest.mark.slow
def test_real_workers_compute_a_function_that_was_given_as_it_is():
    def weakest(result):
        return result.rate.min()

    keys = [*DATASET, "cluster=local", "cluster.workers=2", "sweep.realizations=8"]
    run(*keys)
    ds = pipeline.run([*SMALL, *keys, {"metrics": [weakest]}]).load()
    assert_allclose(ds.weakest, users().rate.min("user"), 1e-6)
    assert json.loads(ds.attrs["layout"])["metrics"] == {"weakest": "1"}
