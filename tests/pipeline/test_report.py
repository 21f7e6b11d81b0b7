import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pipeline
import sere
from pipeline._report import formats
from tests.support import SMALL, run


def by_hand(rate, status, seconds=1.0):
    dims = ("method", "realization")
    scalars = {"precoder": "rzf", "snr_db": 120.0, "M": 4, "beta": 2.0, "K": 100}
    variables = {
        "rate": rate,
        "status": status,
        "seconds": np.broadcast_to(seconds, np.shape(rate)),
    }
    coordinates = {"method": ["sere", "monte_carlo"], "realization": range(len(rate[0])), **scalars}
    return xr.Dataset({name: (dims, values) for name, values in variables.items()}, coordinates)


def test_errors_compare_the_same_realizations_only():
    nan = np.nan
    ds = by_hand(
        [[1.8, 4.2, 3.3, 99, nan, nan], [2, 4, 4, nan, nan, 50]],
        [[1, 1, 1, 1, 2, 3], [1, 1, 1, 0, 2, 1]],
        [[1, 2, 3, 99, nan, nan], [10, 20, 90, nan, nan, 99]],
    )
    row = pipeline.error_table(ds).iloc[0]
    assert_allclose(
        [row.signed_error, row.error, row.mean_abs_error], [-0.07, 0.07, (0.1 + 0.05 + 0.175) / 3]
    )
    assert (row.realizations, row.infeasible, row.failed, row.pending) == (3, 1, 1, 1)
    assert pipeline.speedup_table(ds).speedup.tolist() == [20]


def test_the_interval_is_students_for_a_constant_reference():
    estimate = np.array([3.7, 3.9, 3.6, 4.1])
    row = pipeline.error_table(by_hand([estimate, [4.0] * 4], np.ones((2, 4)))).iloc[0]
    assert_allclose(
        [row.ci_low, row.ci_high], stats.ttest_1samp(estimate / 4 - 1, 0).confidence_interval()
    )


def test_a_run_prints_and_saves_its_tables(cli):
    status, out, _ = cli("run", *SMALL)
    table = pipeline.error_table(pipeline.open_results("out"))
    assert status == 0
    pd.testing.assert_frame_equal(pd.read_csv("out/tables/error.csv"), table, check_dtype=False)
    for text in (
        out,
        Path("out/tables/error.md").read_text(),
        Path("out/tables/error.tex").read_text(),
    ):
        assert f"{100 * table.signed_error[0]:+.2f}" in text
    assert "Speed-up" in out


def test_without_monte_carlo_the_rates_are_printed(cli):
    assert "Mean rate" in cli("run", *SMALL, "methods=sere").out
    assert pipeline.error_table(pipeline.open_results("out")).empty


@pytest.mark.slow
def test_a_report_of_a_partly_finished_store_keeps_text_as_text(cli):
    name = "a<script>_b"
    for part in (["sweep.K=[12,20]"], ["sweep.snr_db=[80,100]"]):
        run("experiment=dataset", "users=all", f"output={name}", *part)
    assert cli("report", name).status == 0
    page = Path(name, "report.html").read_text()
    assert "<script" not in page
    assert "a&lt;script&gt;_b" in page
    assert "not finished" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    by_clustering = {"clustering_maps", "rate_vs_largest_subnetwork"}
    for kind in ("png", "pdf"):
        assert {path.stem for path in Path(name, "figures").glob(f"*.{kind}")} == set(
            pipeline.plots.__all__
        ) - {"quantity_vs_axis", "rate_cdf_by", "paired_differences", *by_clustering}
    rates = pipeline.open_results(name, "users").rate.sel({"method": "sere"}).sel(snr_db=120, K=12)
    fifth = (
        pd.read_csv(Path(name, "tables/percentiles.csv")).query("method == 'sere' and K == 12").p5
    )
    assert_allclose(fifth, np.nanpercentile(rates, 5))


def test_latex_and_markdown_keep_text_as_text():
    text = pd.DataFrame({"method": ["a_b<c>%|\\"]})
    assert r"a\_b\textless{}c\textgreater{}\%\textbar{}\textbackslash{}" in formats.latex(text)
    assert r"a_b\<c\>%\|\\" in formats.markdown(text)


def test_plots_draw_the_datasets_numbers():
    ds = run("sweep.K=[12,20]", "sweep.M=[1,2]")
    simulated, estimate = pipeline.plots.rate_vs_users(ds).axes[1].lines
    means = ds.rate.sel(M=2).mean("realization").squeeze()
    assert_allclose(estimate.get_ydata(), means.sel({"method": "sere"}))
    assert_allclose(simulated.get_ydata(), means.sel({"method": "monte_carlo"}))
    assert (simulated.get_linestyle(), simulated.get_marker()) == ("None", "D")
    assert len(pipeline.plots.network_map(ds.sel(M=2)).axes) == 1
    with pytest.raises(pipeline.InputError, match="Monte Carlo"):
        pipeline.plots.error_vs_users(ds.sel({"method": "sere"}))


BOOK = ["experiment=book", "K=12", "network.station_count=16", "sweep.realizations=2"]
BOOK += ["sweep.fading_samples=40", "cluster=serial", "output=out"]


@pytest.mark.slow
def test_people_read_no_placeholder_or_constant_column(cli):
    printed = cli("run", *BOOK).out
    cli("report", "out")
    page = Path("out/report.html").read_text()
    shown = page[: page.index("<details>")]
    for text in (printed, shown, *map(Path.read_text, Path("out/tables").glob("*.[mt][de]*"))):
        assert not re.search(
            r"snr_db|beta|null|p_mmse|sere_corrected +P", re.sub(r'"data:.*?"', "", text)
        )
    assert "P-MMSE" in printed
    assert "K = 12, LogDistance path loss, 2 realizations" in printed
    assert {"snr_db", "beta", "K"} <= set(pd.read_csv("out/tables/rate.csv"))
    assert page.index("What was run") < page.index("What was found") < page.index("<img")
    best = pipeline.rate_table(pipeline.open_results("out")).query("method == 'auto'")
    assert f"runs from {best.rate.min():.2f} (MR) to {best.rate.max():.2f} ±" in page
    assert "rate_cdf_mr" not in page
    assert Path("out/figures/rate_cdf_mr.pdf").exists()


@pytest.mark.parametrize("per_user", ["true", "false"])
def test_the_map_shows_who_serves_whom_and_rings_no_lone_subnetwork(per_user):
    ds = pipeline.run([*BOOK, "methods=sere", "pilots.count=5", f"store.per_user={per_user}"])
    net = pipeline.load_network("out", realization=0)
    serving = sere.estimate(net, "sere", pilots=sere.Pilots(5), serving="dcc").serving
    for figure in (pipeline.plots.network_map(ds), pipeline.plots.network_map(net, serving)):
        (axes,) = figure.axes
        assert not axes.patches
        for k, lines in enumerate(axes.collections[2:]):
            assert_allclose(np.array(lines.get_segments())[:, 1], net.stations_m[serving[k]])
        assert k == net.K - 1
    (crowded,) = pipeline.plots.network_map(net, np.ones_like(serving)).axes
    assert 1 <= len(crowded.collections[2:]) <= 3
