"""Metrics in tables and figures, and how fit those are for a paper."""

import itertools
import pickle
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import scipy.io
from matplotlib.backends.backend_pdf import PdfPages
from numpy.testing import assert_allclose

import pipeline
from pipeline import plots
from tests.support import SMALL

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
ODD = "α_1 & 50% <b>$"
SCHEMES = {"zero": {"precoder": "zf"}, ODD: {"precoder": "rzf"}, "matched": {"precoder": "mr"}}
SCHEMES["again"] = SCHEMES["matched"]


def throughput(result):
    return 20 * result.rate


def spent_power(result):
    return 1e-6 * result.user_power_w.sum() * result.rate.mean()


throughput.units, spent_power.units = "Mbit/s", "$ & µW"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("print")
    keys = {"sweep.scheme": SCHEMES, "metrics": [throughput, spent_power], "output": path}
    dataset = ["users=all", "store.per_user=true", "allocation=equal", "sweep.snr_db=[110,120]"]
    dataset.append("methods=[sere_corrected,monte_carlo]")
    pipeline.run([*(one for one in SMALL if one != "output=out"), *dataset, keys])
    return path


@pytest.fixture
def ds(folder):
    return pipeline.open_results(folder)


@pytest.fixture
def users(folder):
    return pipeline.open_results(folder, "users")


def texts_of(figure):
    return " ".join(one.get_text() for one in figure.findobj(mpl.text.Text)).replace("\n", " ")


def legend_of(figure):
    return [one.get_text().replace(r"\$", "$") for one in figure.legends[0].get_texts()]


def test_tables_treat_a_metric_as_the_rate(ds, users):
    rates, table = pipeline.rate_table(ds), pipeline.rate_table(ds, "throughput")
    assert list(table) == [name.replace("rate", "throughput") for name in rates]
    assert_allclose(table[["throughput", "ci_low"]], 20 * rates[["rate", "ci_low"]], 1e-6)
    assert table.warned.tolist() == rates.warned.tolist()
    ours, usual = (
        pipeline.difference_table(ds, "scheme", quantity=q) for q in ("throughput", "rate")
    )
    assert_allclose(ours[["difference", "ci_high"]], 20 * usual[["difference", "ci_high"]], 1e-4)
    fifth = pipeline.percentile_table(users, quantity="throughput").throughput
    assert_allclose(fifth, 20 * pipeline.percentile_table(users).rate)


def test_a_metric_that_some_cells_lack_is_pending_there(ds):
    lacking = ds.assign(throughput=ds.throughput.where(ds.realization > 0))
    table = pipeline.rate_table(lacking, "throughput")
    assert set(zip(table.realizations, table.pending, strict=True)) == {(2, 1)}


def test_a_networks_single_value_is_distributed_over_networks(ds, users):
    place = {"estimator": "monte_carlo", "snr_db": 120}
    for data, quantity, values in [
        (users, "least_rate", (users.rate - users.bias).min("user")),
        (ds, "spent_power", ds.spent_power),
    ]:
        figure = plots.rate_cdf_by(data.sel(place), "scheme", quantity=quantity)
        drawn = figure.axes[0].lines[0].get_xdata()[[0, 100, 200]].astype(float)
        assert_allclose(drawn, np.sort(values.sel(place).sel(scheme="zero").values.ravel()))
        assert "Share of networks" in texts_of(figure)


@pytest.mark.parametrize("quantity", ["stderr", "samples", "seconds"])
def test_any_variable_can_be_drawn(ds, quantity):
    figure = plots.quantity_vs_axis(ds, "snr_db", quantity, color="scheme")
    assert np.isfinite(figure.axes[0].containers[0].lines[0].get_ydata()).all()
    if quantity == "stderr":
        means = ds.stderr.sel(scheme="zero").mean("realization").squeeze()
        assert_allclose(figure.axes[0].containers[0].lines[0].get_ydata(), means)
        assert plots.paired_differences(ds, quantity=quantity).axes


def test_schemes_come_in_the_configs_order_unless_another_is_chosen(ds, users):
    assert list(ds.scheme.values) == sorted(SCHEMES)
    for table in (pipeline.rate_table(ds), pipeline.percentile_table(users)):
        assert list(table.scheme.drop_duplicates()) == list(SCHEMES)
    assert [one.rstrip(" ≈") for one in legend_of(plots.rate_cdf_by(users, "scheme"))] == list(
        SCHEMES
    )
    assert legend_of(plots.quantity_vs_axis(ds, "snr_db", color="scheme"))[-4:] == list(SCHEMES)
    chosen = ["zero", "again", "matched"]
    assert list(pipeline.rate_table(ds.sel(scheme=chosen)).scheme.drop_duplicates()) == chosen
    pairs = pipeline.difference_table(ds, "scheme")
    assert (pairs.baseline < pairs.scheme).all()  # as in every release


def test_titles_name_the_link_the_bound_and_the_units(ds, users):
    for figure in (
        plots.rate_vs_snr(ds),
        plots.error_vs_snr(ds),
        plots.rate_cdf(users),
        plots.rate_cdf_by(users, "scheme"),
        plots.paired_differences(ds, quantity="throughput"),
        plots.quantity_vs_axis(ds, "scheme", "throughput"),
    ):
        assert "downlink, ergodic bound" in texts_of(figure).lower()
    assert "Mean throughput (Mbit/s)" in texts_of(figure)


def test_a_title_names_the_bounds_of_the_schemes_that_are_shown():
    schemes = {"a": {"bound": "hardening"}, "b": {"bound": "estimated"}}
    ds = pipeline.run([*SMALL, "link=uplink", "methods=sere", {"sweep.scheme": schemes}])
    assert "Uplink, hardening or estimated bound by scheme" in texts_of(
        plots.quantity_vs_axis(ds, "scheme")
    )
    assert "Uplink, estimated bound," in texts_of(plots.quantity_vs_axis(ds.sel(scheme="b"), "K"))


def in_grey(figure):
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba())[..., :3] @ [0.299, 0.587, 0.114]


@pytest.mark.parametrize("kind", ["cdf", "means"])
def test_each_of_two_coinciding_curves_can_be_seen_in_grey(ds, users, kind):
    place = {"estimator": "monte_carlo", "scheme": ["matched", "again"]}
    if kind == "cdf":
        figure = plots.rate_cdf_by(users.sel(place), "scheme")
        curves = figure.axes[0].lines
    else:
        figure = plots.quantity_vs_axis(ds.sel(place), "snr_db", color="scheme")
        curves = [one.lines[0] for one in figure.axes[0].containers]
    assert_allclose(*(one.get_xydata() for one in curves))
    for curve in curves:
        curve.set_color("black")
    both = in_grey(figure)
    for curve in curves:
        curve.set_visible(False)
        assert (abs(in_grey(figure) - both) > 60).sum() > 10
        curve.set_visible(True)


def test_no_two_curves_share_their_dashes_and_marker():
    from pipeline._report.style import MOST_CURVES, Look

    looks = [Look.of(place) for place in range(MOST_CURVES)]
    assert all(one[1:] != other[1:] for one, other in itertools.combinations(looks, 2))


def in_pages(figure, path):
    with PdfPages(path) as pages:
        pages.savefig(figure)
        figure.savefig(pages, format="pdf")


@pytest.mark.parametrize(
    "save",
    [
        lambda figure, path: figure.savefig(path),
        lambda figure, path: figure.canvas.print_figure(path),
        lambda figure, path: pickle.loads(pickle.dumps(figure)).savefig(path),
        in_pages,
    ],
)
def test_a_figure_has_truetype_fonts_however_it_is_saved(ds, save):
    usual = 42 if save is in_pages else 3  # PdfPages follows Matplotlib's setting
    with mpl.rc_context({"pdf.fonttype": usual}):
        save(plots.quantity_vs_axis(ds, "snr_db", "spent_power", color="scheme"), "figure.pdf")
        assert mpl.rcParams["pdf.fonttype"] == usual
    content = Path("figure.pdf").read_bytes()
    assert b"/FontFile2" in content
    assert b"/Type3" not in content


def test_postscript_has_them_too(ds):
    figure = plots.quantity_vs_axis(ds, "snr_db")
    figure.savefig("figure.eps")
    assert "/FontType 42" in Path("figure.eps").read_text("latin1")


def rows_of(table):
    return [
        line.removesuffix(r" \\").split(" & ")
        for line in table.splitlines()
        if line.endswith(r"\\")
    ]


def test_the_latex_table_has_schemes_by_metrics(ds, users):
    ds = ds.sel(snr_db=120)
    table = pipeline.latex_table(ds, users=users, digits={"rate": 1, "throughput": 0})
    names, units, *body = rows_of(table)
    assert names == ["Scheme", "Mean rate", "5th percentile", "Throughput", "Spent power"]
    assert units == ["", "(bit/s/Hz)", "(bit/s/Hz)", "(Mbit/s)", r"(\$ \& µW)"]
    assert [row[0] for row in body] == [
        "zero",
        r"$\alpha$\_1 \& 50\% \textless{}b\textgreater{}\$",
        "matched",
        "again",
    ]
    cell = {"estimator": "monte_carlo", "scheme": "matched"}
    fifth = np.percentile((users.rate - users.bias).sel(cell).sel(snr_db=120), 5)
    mean = float((ds.rate - ds.bias).sel(cell).mean())
    numbers = [re.match(r"\$(.*?)\$", one)[1] for one in body[2][1:]]
    assert (numbers[0], numbers[2]) == (f"{mean:.1f}", f"{20 * mean:.0f}")
    assert_allclose(float(numbers[1]), fifth, atol=0.006)
    assert_allclose(float(numbers[3]), ds.spent_power.sel(cell).mean(), 0.05)
    assert "Over 3 networks, by Monte Carlo: downlink, ergodic bound, SNR 120 dB" in table


def test_a_small_number_beside_large_ones_is_not_rounded_to_nothing(ds):
    ds = ds.sel(snr_db=120)
    spread = 0 * ds.throughput + np.where(ds.scheme == "zero", 0.42, 152.0)[:, None]
    ds = ds.assign(throughput=spread.assign_attrs(ds.throughput.attrs), doubt=0 * ds.doubt)
    rows = rows_of(pipeline.latex_table(ds, "throughput"))
    assert [row[1] for row in rows[2:4]] == ["$0.42$", "$152.00$"]


def test_the_latex_table_marks_warnings_and_gaps(ds):
    assert "$^{*}$Some networks came" in pipeline.latex_table(ds.sel(estimator="sere_corrected"))
    sound = ds.assign(doubt=0 * ds.doubt)
    assert "^" not in pipeline.latex_table(sound)
    partial = sound.assign(
        status=sound.status.where((ds.realization > 0) | (ds.scheme != "zero"), 3)
    )
    table = pipeline.latex_table(partial, "rate", intervals=True)
    assert [r"\dagger" in row[2] for row in rows_of(table)[2:6]] == [True, False, False, False]
    assert r" \pm " in table


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"digits": -1}, "digits must be"),
        ({"digits": {"rat": 1}}, "Did you mean 'rate'"),
        ({"quantities": ["p5"]}, "needs users="),
        ({"quantities": ["througput"]}, "Did you mean 'throughput'"),
        ({"quantities": []}, "at least one"),
    ],
)
def test_a_table_that_cannot_be_made_says_why(ds, keywords, message):
    with pytest.raises(pipeline.InputError, match=message):
        pipeline.latex_table(ds, **keywords)


@pytest.mark.slow
def test_the_report_and_exports_have_the_metrics(folder, ds, cli):
    assert cli("report", str(folder), "--digits", "4").status == 0
    page = (folder / "report.html").read_text("utf-8")
    assert "The mean throughput runs from" in page
    for title in ("Mean throughput in Mbit/s", "mean spent power along scheme, in $ &amp; µW"):
        assert title in page
    assert "<b>" not in page
    assert re.search(
        r'<th class="name">scheme</th><th>Monte Carlo</th><th>SERE, corrected</th>', page
    )
    for name in (
        "throughput_vs_scheme",
        "throughput.difference_scheme",
        "throughput_cdf_by_scheme",
    ):
        assert f"figures/{name}.pdf" in page
    assert re.search(r"\$\d+\.\d{4}\$", (folder / "tables/summary.tex").read_text("utf-8"))
    assert_allclose(
        pd.read_csv(folder / "tables/throughput.csv").throughput,
        pipeline.rate_table(ds, "throughput").throughput,
    )
    assert cli("report", str(folder), "--digits", "-1").status == 2

    assert cli("export", str(folder), "all.mat").status == 0
    exported = scipy.io.loadmat("all.mat", simplify_cells=True)
    assert exported["units"]["throughput"] == "Mbit/s"
    assert_allclose(exported["throughput"], ds.throughput.squeeze())
    assert (
        cli(
            "export", str(folder), "users.csv", "--group", "users", "--variables", "throughput"
        ).status
        == 0
    )
    assert set(pd.read_csv("users.csv").throughput_units) == {"Mbit/s"}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles_the_tables_with_no_package(folder, ds, users):
    tables = [pipeline.latex_table(ds, users=users, intervals=True)]
    tables += [path.read_text("utf-8") + "\n" for path in sorted(folder.glob("tables/*.tex"))]
    text = "\\documentclass{article}\\begin{document}\n" + "\n".join(tables) + "\\end{document}"
    Path("paper.tex").write_text(text, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout[-2000:]


def test_a_tables_file_has_the_whole_name_of_its_axis():
    def scaled(result, lambda_):
        return lambda_ * result.rate

    pipeline.run([*SMALL, "methods=sere", "sweep.own.lambda_=[1,2]", {"metrics": [scaled]}])
    assert Path("out/tables/difference_own_lambda_.csv").exists()
