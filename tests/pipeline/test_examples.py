"""The examples of own algorithms, at a small size."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import pipeline
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")


@pytest.fixture(autouse=True)
def examples(in_scratch_folder):
    shutil.copytree(ROOT / "examples", "examples")


@pytest.mark.slow
def test_own_rules_go_from_a_config_to_paired_intervals(cli):
    small = ["sweep.K=20", "pilots.count=4", "network.station_count=40", "sweep.realizations=8"]
    ran = cli("run", "examples/own_rules.yaml", *small, "cluster=serial")
    assert (ran.status, "changes no cell" in ran.err) == (0, False)
    assert cli("report", "outputs/own_rules").status == 0
    assert Path("outputs/own_rules/figures/difference_scheme.png").exists()
    users = pipeline.open_results("outputs/own_rules", "users")
    mean = pipeline.difference_table(users, "scheme", "book").set_index("scheme")
    assert mean.ci_high["random pilots"] < 0 < mean.difference["own pilots"]
    least = pipeline.difference_table(users, "scheme", "book", "least_rate").set_index("scheme")
    assert least.difference["own powers"] > 0


def test_the_own_precoder_lies_between_mr_and_rzf_and_becomes_rzf():
    small = ["examples/own_precoder.yaml", "sweep.realizations=2", "sweep.K=13", "cluster=serial"]
    rate = pipeline.run(small).rate.load()
    mr, few, rzf = (rate.sel(scheme=one) for one in ("MR", "nearest 4", "RZF"))
    assert ((mr < few) & (few < rzf)).all()
    same_draws = pipeline.run([*small, "methods=monte_carlo", "sweep.fading_samples=10"]).rate
    everyone, rzf = (
        same_draws.sel(estimator="monte_carlo", scheme=one) for one in ("nearest 12", "RZF")
    )
    assert_allclose(everyone, rzf, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.longest
def test_the_learned_controller_beats_equal_powers_on_unseen_networks():
    pytest.importorskip("torch")
    script = [sys.executable, "examples/learned_power.py", "--networks=200", "--epochs=10"]
    subprocess.run(script, check=True)
    ds = pipeline.open_results("outputs/learned_power/judged")
    assert (ds.status == 1).all()
    table = pipeline.difference_table(ds, "scheme", "equal").set_index("scheme")
    assert 0 < table.ci_low["learned"] < table.ci_high["sum_rate"]
    assert Path("outputs/learned_power/sum_rate.png").exists()
