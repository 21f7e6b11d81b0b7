"""A store never mixes two versions of a function, however it was edited."""

import importlib
import shutil
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import pipeline
import sere
from tests.support import assert_not_recomputed, contents, run, unpack_sample

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
MODEL = ["M=1", "K=6", "users=all", "link=uplink", "bound=hardening", "precoder=mr", "snr_db=100"]
RULE = """
import dataclasses, functools
import numpy as np
{}
def rule(net, moments, rng):
    return moments.power_w * share()
"""
DECORATOR = """
def scaled(by):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(): return by * function() * 0.5
        return wrapper
    return decorate
BY = 0.25
@scaled(BY)
def share(): return 1
"""
CLASS = "class Shares:\n    {}\ndef share(): return Shares().{}"
EDITS = {
    "a package's helper": (
        "import pkg.helpers\ndef share(): return pkg.helpers.f()",
        "0.25",
        "0.1",
    ),
    "a decorator's body": (DECORATOR, "* 0.5", "* 0.1"),
    "a decorator's constant": (DECORATOR, "0.25", "0.1"),
    "a ufunc": ("SHAPE = np.sqrt\ndef share(): return SHAPE(0.5)", "sqrt", "square"),
    "a builtin": ("PICK = max\ndef share(): return PICK(0.1, 0.5)", "max", "min"),
    "a global": (
        "S = 0.25\ndef set():\n    global S\n    S = 1\ndef share(): return S",
        ".25",
        ".1",
    ),
    "a private constant": (CLASS.format("_s = 0.25", "_s"), "0.25", "0.1"),
    "a private property": (CLASS.format("_s = property(lambda _: 0.25)", "_s"), "0.25", "0.1"),
    "a cached property": (
        CLASS.format("s = functools.cached_property(lambda _: 0.25)", "s"),
        "0.25",
        "0.1",
    ),
    "a field in slots": (
        "@dataclasses.dataclass(slots=True)\nclass S:\n    s: float\nONE = S(0.25)\n"
        "def share(): return ONE.s",
        "0.25",
        "0.1",
    ),
    "a fitted model": (
        "from sklearn.linear_model import Ridge\nFIT = Ridge().fit([[0], [1]], [0.25, 0.5])\n"
        "def share(): return FIT.predict([[0]])[0]",
        "0.25",
        "0.1",
    ),
    "an interpolant": (
        "from scipy.interpolate import CubicSpline\nF = CubicSpline([0, 1], [0.25, 0.5])\n"
        "def share(): return F(0.5)",
        "0.25",
        "0.1",
    ),
}


@pytest.fixture
def write(monkeypatch):
    """Writes rules.py and a package, and forgets them as a new process would."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in ("rules", "pkg", "pkg.helpers"):
            sys.modules.pop(name, None)
        # Python takes an edit of the same size within the same second for the file it has cached.
        for cached in list(Path().rglob("__pycache__")):
            shutil.rmtree(cached)
        importlib.invalidate_caches()

    def write(source, old="", new=""):
        Path("pkg").mkdir(exist_ok=True)
        Path("pkg/helpers.py").write_text("def f(): return 0.25".replace(old, new))
        Path("rules.py").write_text(source.replace(old, new))
        forget()

    yield write
    forget()


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_is_refused_and_its_undoing_resumes(write, edit):
    helper, old, new = EDITS[edit]
    write(RULE.format(helper))
    before, files = run(*MODEL, "allocation=rules.rule", "sweep.realizations=2"), contents("out")
    write(RULE.format(helper), old, new)
    with pytest.raises(pipeline.InputError, match="(?s)rules.rule.*another name"):
        run("out", *MODEL, "sweep.realizations=4")
    assert contents("out") == files
    write(RULE.format(helper))
    assert_not_recomputed(before, run("out", *MODEL, "sweep.realizations=4"))


HIDDEN = """
import numpy as np
class S:
    s = 1
def pilots(net, count, rng): return np.arange(net.K) // S.s % count
def serving(net, pilot, rng): return net.gains() >= np.sort(net.gains())[:, [-S.s]]
def precoder(net, estimates, rng): return estimates * abs(estimates) ** (1 - S.s)
def loss(d): return (1 + d) ** -3.5 * (S.s if len(d) == 6 else 1)
def cut(net, M, seed):
    step = S.s if net.K == 6 else 1
    return np.arange(net.K) // step % M, np.arange(len(net.antennas)) % M
"""


@pytest.mark.parametrize(
    "keys",
    [
        "pilots.count=2 pilots.assignment=rules.pilots",
        "serving=rules.serving cell_timeout_s=60",
        "precoder=rules.precoder",
        "pathloss._target_=rules.loss methods=monte_carlo link=downlink bound=ergodic",
        "clustering=rules.cut M=2",
    ],
)
@pytest.mark.slow
def test_each_kind_of_function_is_checked_on_cells_that_the_request_lacks(write, keys):
    write(HIDDEN)
    run(*MODEL, *keys.split())
    later = [
        *MODEL,
        *keys.split(),
        "K=7",
        "sweep.network.shadowing_db=[4]",
        "sweep.fading_samples=2",
    ]
    write(HIDDEN, "s = 1\n", "s = 2\n")
    with pytest.raises(pipeline.InputError, match="another version of rules.*\n.* K=6 "):
        run(*later)
    write(HIDDEN)
    assert (run(*later).status.sel(K=7, network_shadowing_db=4) != 0).all()


def test_a_function_that_is_random_by_itself_is_named_and_no_other(write, caplog):
    write(
        RULE.format("def share(): return np.random.random()")
        + "\ndef fine(net, moments, rng):\n    return moments.power_w * rng.random()"
    )
    for realizations in (2, 4):
        caplog.clear()
        found = run(
            *MODEL, "sweep.allocation=[rules.fine,rules.rule]", f"sweep.realizations={realizations}"
        )
        assert (found.status == 1).all()
        assert "rules.rule gives other results each time" in caplog.text
        assert "rules.fine" not in caplog.text


def test_a_function_that_cannot_run_on_the_driver_is_not_checked_in_silence(write, caplog):
    write(RULE.format("def share(): return float(open('share').read())"))
    Path("share").write_text("0.5")
    run(*MODEL, "allocation=rules.rule")
    Path("share").unlink()
    with pytest.warns(pipeline.FailedCellsWarning):
        run(*MODEL, "allocation=rules.rule", "sweep.realizations=4")
    assert "an edit of rules.rule would go unnoticed, since here it fails" in caplog.text


PARTIALS = """
import functools
def scaled(net, moments, rng, share=1.0): return share * moments.power_w
def law(d, exponent=3.5): return (1 + d) ** -exponent
def popping(net, moments, rng, shares): return shares.pop() * moments.power_w
def popping_law(d, exponents): return (1 + d) ** -exponents.pop()
quiet = functools.partial(scaled, share=0.001)
steep = functools.partial(law, exponent=4)
"""


@pytest.mark.parametrize(
    "keys",
    [
        "allocation=rules.quiet pathloss._target_=rules.steep",
        "allocation=rules.popping own.shares=[1,0.001] pathloss._target_=rules.popping_law "
        "pathloss.exponents=[3,4]",
    ],
    ids=["a partial keeps its keywords", "a list is the same in each call"],
)
def test_functions_get_the_keywords_that_they_were_given(write, keys):
    write(PARTIALS)
    found = run(*MODEL, *keys.split(), "methods=sere").rate.squeeze()
    model = {"link": "uplink", "precoder": "mr", "noise_w": 1e-10, "allocation": 1e-4}
    model["bound"] = "hardening"
    for realization, rate in enumerate(found.values):
        seed = pipeline.cell_seed(0, beta=3, K=6, realization=realization)
        net = sere.Network.random(1, 3, 6, seed, pathloss=lambda d: (1 + d) ** -4.0)
        assert_allclose(rate, sere.estimate(net, "sere", **model).rate.mean(), rtol=1e-5)


@pytest.fixture
def released(write):
    """Two stores that a3f532d wrote, and the rules.py that they used. Never regenerate them."""
    unpack_sample("format3_functions", ".")
    write(Path("rules.py").read_text())


def test_stores_whose_numbers_have_changed_open_and_do_not_grow(released):
    for name, cause in (("own", "and infeasible now"), ("optimized", "in the store, and")):
        assert pipeline.open_results(name).rate.notnull().all()
        with pytest.raises(pipeline.InputError, match=f"left as it is:\n.*{cause}"):
            pipeline.run([name, "sweep.realizations=3"])


def test_a_released_store_resumes_with_unchanged_functions_only(write):
    unpack_sample("format4", ".")
    write(Path("rules.py").read_text())
    shutil.copytree("functions", "copy")
    before = pipeline.open_results("functions").load()
    assert_not_recomputed(before, pipeline.run(["functions", "sweep.realizations=3"]))
    write(Path("rules.py").read_text(), "0.5", "0.25")
    with pytest.raises(pipeline.InputError, match="another version of rules.rule"):
        pipeline.run(["copy", "sweep.realizations=3"])
