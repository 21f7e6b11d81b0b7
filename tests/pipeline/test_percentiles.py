"""Percentiles with intervals, the sum and the least rate, and paired differences."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pipeline
from tests.support import run

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")


def users_of(rates):
    coords = {"method": ["monte_carlo"], "realization": range(len(rates))}
    return xr.Dataset({"rate": (("method", "realization", "user"), rates[None])}, coords)


def correlated(random, realizations, users=20):
    """Standard normal rates, of which a network's share half their variance."""
    parts = random.normal(size=(realizations, 1)) + random.normal(size=(realizations, users))
    return parts / np.sqrt(2)


def test_intervals_cover_the_true_percentile_though_users_are_correlated():
    random, true = np.random.default_rng(0), stats.norm.ppf(0.05)
    found = pd.concat(
        pipeline.percentile_table(users_of(correlated(random, 100))) for _ in range(100)
    )
    assert 0.88 <= ((found.ci_low < true) & (true < found.ci_high)).mean() < 1
    # Resampling users would give a half-width of 1.96 * sqrt(p (1 - p) / n) / density = 0.093.
    assert (found.ci_high - found.ci_low).mean() / 2 > 0.15


@pytest.mark.parametrize(("realizations", "percent"), [(40, 5), (40, 50), (2500, 5)])
def test_intervals_are_those_of_scipys_bootstrap(realizations, percent):
    rates = correlated(np.random.default_rng(1), realizations, 6)
    (ours,) = pipeline.percentile_table(users_of(rates), percent).itertuples()
    theirs = stats.bootstrap(
        [np.arange(realizations)],
        lambda rows: np.percentile(rates[rows], percent),
        n_resamples=2000,
        method="percentile",
        rng=0,
    ).confidence_interval
    assert ours.rate == np.percentile(rates, percent)
    assert_allclose([ours.ci_low, ours.ci_high], theirs, atol=0.1 * (theirs.high - theirs.low))


def test_one_realization_has_no_interval_and_mistakes_are_named():
    users = users_of(np.array([[1.0, 2.0, np.nan], [np.nan] * 3]))
    (row,) = pipeline.percentile_table(users, 100).itertuples()
    assert (row.rate, row.realizations, row.left_out, np.isnan(row.ci_low)) == (2, 1, 1, True)
    with pytest.raises(pipeline.InputError, match="percent must be"):
        pipeline.percentile_table(users, 101)
    ds = run()
    for call in (pipeline.percentile_table, lambda ds: pipeline.rate_table(ds, "sum_rate")):
        with pytest.raises(pipeline.InputError, match='group="users"'):
            call(ds)


@pytest.mark.slow
def test_the_sum_and_the_least_rate_in_tables_and_figures(cli):
    run(
        "users=all",
        "store.per_user=true",
        "sweep.K=[12,20]",
        "sweep.precoder=[rzf,p_mmse]",
        "pilots=6",
    )
    users = pipeline.open_results("out", "users").sel(K=[12])
    rates = users.rate.sel(estimator="sere").squeeze().values[..., :12]
    for quantity, values in (("sum_rate", rates.sum(-1)), ("least_rate", rates.min(-1))):
        table = pipeline.rate_table(users, quantity).query("method == 'sere'")
        assert_allclose(table.rate, values.mean(-1))
        expected = stats.ttest_rel(*values).confidence_interval()
        figure = pipeline.plots.paired_differences(users, "precoder", quantity=quantity)
        assert "Against RZF" in figure.get_suptitle()
        assert_allclose(figure.axes[0].collections[1].get_segments()[0][:, 0], expected)
    assert table.rough.tolist() == [3, 3]
    assert "over 3% off" in figure.get_suptitle().replace("\n", " ")
    assert cli("report", "out").status == 0
    assert "≈" in Path("out/tables/least_rate.md").read_text()
    assert "≈" not in Path("out/tables/sum_rate.md").read_text()
    for name in ("sum_rate_vs_precoder", "least_rate_vs_precoder", "difference_precoder"):
        assert Path(f"out/figures/{name}.pdf").exists()
