"""The user's own algorithms in a sweep."""

import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pipeline
from tests.support import assert_not_recomputed, run

pytestmark = [
    pytest.mark.filterwarnings("ignore::sere.AccuracyWarning"),
    pytest.mark.usefixtures("edit"),
]
MODEL = ["pilots.count=4", "allocation=equal", "sweep.M=1", "users=all", "network.antennas=2"]
RULES = """
import numpy as np

SHARE = 1.0

def scaled(watts):
    return SHARE * watts

def control(net, moments, rng, share=1.0):
    return share * scaled(moments.power_w)

def strongest(net, pilot, rng, *, count):
    return net.gains() >= np.sort(net.gains())[:, [-count]]

def drawn(net, count, rng):
    return rng.integers(count, size=net.K)

def matched(net, estimates, rng):
    return estimates

def broken(net, moments, rng):
    return moments.power_w[net.K]
"""


def test_functions_that_restate_built_in_rules_give_their_rates():
    ds = run(
        *MODEL,
        "sweep.allocation=[equal,rules.control]",
        "sweep.serving=[5,rules.strongest]",
        "sweep.precoder=[mr,rules.matched]",
        "own.count=5",
        "methods=[sere_corrected,monte_carlo]",
    )
    built_in = ds.rate.sel(allocation="equal", serving="5", precoder="mr", drop=True)
    ratio = ds.rate / built_in
    assert_allclose(ratio.sel(precoder="mr"), 1, rtol=1e-4)
    assert_allclose(ratio.sel(estimator="monte_carlo"), 1, rtol=1e-4)


def test_an_own_precoder_is_infeasible_for_the_estimators(cli):
    ds = run("sweep.precoder=rules.matched")
    assert (ds.status.sel(estimator="sere") == 2).all()
    assert (ds.status.sel(estimator="monte_carlo") == 1).all()
    assert "rules.matched is a function, which only Monte Carlo" in cli("status", "out").out


@pytest.mark.slow
def test_random_rules_ignore_workers_and_batches():
    given = [*MODEL, "sweep.pilots.assignment=[random,rules.drawn]", "store.per_user=true"]
    run(*given, "sweep.realizations=1")
    grown = run(*given, "sweep.realizations=3")
    at_once = run(*given, "sweep.realizations=3", "cluster=local", "output=other")
    assert_array_equal(grown.rate, at_once.rate)
    pilots = pipeline.open_results("out", "users").pilot.squeeze()
    assert_array_equal(*pilots)
    assert len(set(map(tuple, pilots.values[0]))) == 3


def test_a_function_that_raises_fails_its_own_cells_and_may_be_mended(cli, edit):
    given = [*MODEL, "sweep.allocation=[equal,rules.broken]"]
    with pytest.warns(pipeline.FailedCellsWarning, match="IndexError.*rules.broken for allocation"):
        before = run(*given).load()
    assert "rules.py line 22: return moments.power_w[net.K]" in cli("status", "out").out
    edit("power_w[net.K]", "power_w")
    after = run(*given)
    assert_not_recomputed(before.sel(allocation=["equal"]), after)
    assert_allclose(*after.rate.transpose("allocation", ...), rtol=1e-5)


def test_a_wrong_return_names_the_function():
    with pytest.warns(pipeline.FailedCellsWarning, match="rules.control for allocation.* 2 times"):
        run(*MODEL, "allocation=rules.control", "own.share=2")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("share * scaled", "share / 2 * scaled"),
        ("SHARE * watts", "watts / 2"),
        ("E = 1.0", "E = .5"),
    ],
)
def test_an_edit_is_refused_and_the_store_is_kept(edit, old, new):
    before = run(*MODEL, "allocation=rules.control").load()
    edit(old, new)
    with pytest.raises(pipeline.InputError, match="(?s)version of rules.control.*another name"):
        run(*MODEL, "allocation=rules.control", "sweep.realizations=3")
    run(*MODEL, "allocation=rules.control", "output=other")
    with pytest.raises(pipeline.InputError, match="different versions of rules.control"):
        pipeline.merge(["out", "other"], "both")
    assert_not_recomputed(before, pipeline.open_results("out"))


def test_comments_docstrings_and_other_functions_are_no_edit(edit):
    before = run(*MODEL, "allocation=rules.control").load()
    edit("def scaled(watts):", "def new(): pass\n\n# Why\ndef scaled( watts ):\n    'Words.'")
    assert_not_recomputed(before, run(*MODEL, "allocation=rules.control", "sweep.realizations=3"))


@pytest.mark.parametrize("output", ["other", "out"])
def test_a_program_with_another_version_than_its_workers_computes_nothing(edit, output):
    run(*MODEL, "allocation=rules.control")
    edit("E = 1.0", "E = .5", forget=False)
    later = [*MODEL, "allocation=rules.control", f"output={output}", "sweep.realizations=4"]
    with pytest.raises(pipeline.InputError, match="rules.py has changed since this program"):
        run(*later, "cluster=local")
    assert pipeline.open_results("out").sizes["realization"] == 3


def test_a_keyword_becomes_an_axis_from_its_default():
    before = run(*MODEL, "allocation=rules.control").load()
    with pytest.raises(pipeline.InputError, match="own.share of rules.control: 1.0 in the store"):
        run(*MODEL, "allocation=rules.control", "own.share=0.5")
    after = run(*MODEL, "allocation=rules.control", "sweep.own.share=[1e-6,1.0]")
    assert_array_equal(before.seconds, after.seconds.sel(own_share=1))
    assert (after.rate.sel(own_share=1e-6) < before.rate).all()


def test_a_later_function_brings_its_own_keyword():
    before = run(*MODEL, "sweep.serving=[dcc]").load()
    after = run(*MODEL, "sweep.serving=[dcc,rules.strongest]", "sweep.own.count=[3,5]")
    assert_array_equal(before.seconds, after.seconds.sel(serving=["dcc"], own_count=3))


def test_a_file_that_a_keyword_names_may_not_change():
    def stored(net, moments, rng, file="share.txt"):
        return moments.power_w * float(Path(file).read_text())

    Path("share.txt").write_text("0.5")
    pipeline.run([{"allocation": stored}, "cluster=serial", "sweep.realizations=1", "sweep.K=20"])
    Path("share.txt").write_text("0.4")
    with pytest.raises(pipeline.InputError, match="share.txt has changed"):
        pipeline.run([{"allocation": stored}, "cluster=serial", "sweep.K=20"])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("serving=rules.strongest", r"f\(net, pilot, rng, context\).*own.KEYWORD.*'count'"),
        ("allocation=rules.scaled", "missing a required argument: 'watts'"),
        ("allocation=rules.absent", r"allocation \(rules.absent\)"),
        ("allocation=rules.SHARE", r"allocation \(rules.SHARE\)"),
        ("own=3", "section of keys"),
    ],
)
def test_a_function_that_cannot_be_called_is_refused_at_once(given, message):
    with pytest.raises(pipeline.InputError, match=message):
        run(*MODEL, given)
    assert not Path("out").exists()


def test_a_keyword_that_no_function_takes_is_warned_of(cli):
    planned = cli("plan", "allocation=rules.control", "own.shar=0.5", "own.share=0.5").out
    assert "own.shar changes no cell" in planned
    assert "own.share changes" not in planned


@pytest.mark.slow
def test_reading_imports_nothing(cli):
    run(*MODEL, "allocation=rules.control", "store.per_user=true")
    del sys.modules["rules"]
    assert cli("report", "out").status == cli("status", "out").status == 0
    pipeline.load_network("out", realization=0)
    pipeline.merge(["out"], "copy")
    assert "rules" not in sys.modules


@pytest.mark.slow
def test_a_function_of_a_script_runs_on_a_local_cluster():
    script = """
        import pipeline

        SHARE = 1e-6

        def quiet(net, moments, rng):
            return SHARE * moments.power_w

        if __name__ == "__main__":
            sweep = {"M": 1, "K": 20, "realizations": 2, "allocation": ["equal", quiet]}
            rate = pipeline.run({"sweep": sweep, "methods": "sere", "cluster.workers": 1}).rate
            assert (rate.sel(allocation="__main__.quiet") < rate.sel(allocation="equal")).all()
    """
    Path("study.py").write_text(textwrap.dedent(script))
    subprocess.run([sys.executable, "study.py"], check=True)


def test_two_functions_cannot_share_a_label():
    with pytest.raises(pipeline.InputError, match="two functions are both named"):
        pipeline.run({"sweep.allocation": [lambda *given: 0, lambda *given: 1]})
