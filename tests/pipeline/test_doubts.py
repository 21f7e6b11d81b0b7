"""Warnings in sweeps: of keys, of accuracy, and of realizations left out."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pipeline
import sere
from tests.support import ROOT, SMALL, run, unpack_sample

MR = ["sweep.precoder=mr", "allocation=equal", "bound=hardening", "users=all"]
BY_STATION = ["station_power_w=0.1", "noise_dbm=-90"]


@pytest.mark.parametrize(
    ("idle", "beside", "cure"),
    [
        ("sweep.alpha=[1e-12,1e-11]", ["sweep.precoder=mr"], "sweep.precoder=[mr,rzf]"),
        ("regularizer=1e-9", ["sweep.precoder=zf"], "sweep.precoder=mmse"),
        ("sweep.pilots.power_w=[0.1,1]", [], "sweep.pilots.count=[null,5]"),
        ("pilots.block=100", [], "pilots.count=5"),
        ("sweep.power_w=[1,2]", BY_STATION, "station_power_w=null"),
        ("sweep.power_w=[1,2]", ["snr_db=120"], "snr_db=null"),
        (
            "sweep.optimize.objective=[mean_rate,proportional_fair]",
            [],
            "sweep.precoder=rzf_optimized",
        ),
        (
            "sweep.bound=[ergodic,hardening]",
            ["allocation=equal", "methods=sere"],
            "methods=sere_corrected",
        ),
        ("solver.iterations=5", ["methods=monte_carlo"], "methods=sere"),
        ("sweep.clustering=[kmeans,spectral]", ["sweep.M=1"], "sweep.M=2"),
        (
            "sweep.M=[1,2]",
            [*BY_STATION, "serving=dcc", "users=all", "regularizer=1e-9"],
            "serving=subnetwork",
        ),
    ],
)
def test_a_key_that_changes_nothing_is_named(cli, idle, beside, cure):
    warning = f"Warning: {idle.partition('=')[0]} changes no"
    assert warning in cli("plan", *SMALL, *beside, idle).out
    assert "Warning" not in cli("plan", *SMALL, *beside, idle, cure).out


def test_an_idle_axis_is_idle_indeed_and_a_run_says_so(cli):
    assert "sweep.alpha changes no cell" in cli("run", *SMALL, *MR, "sweep.alpha=[1e-12,1e-9]").err
    rate = pipeline.open_results("out").rate
    assert (rate.isel(alpha=0) == rate.isel(alpha=1)).all()


@pytest.mark.parametrize("name", [path.stem for path in ROOT.glob("conf/experiment/*.yaml")])
def test_no_preset_and_no_saved_config_is_warned_of(cli, name):
    Path("saved.yaml").write_text(cli("config", f"experiment={name}").out)
    assert "Warning" not in cli("plan", "saved.yaml").out


def test_sweeps_and_estimate_warn_in_the_librarys_words_and_the_store_keeps_them(cli):
    grid = [*SMALL, "methods=sere", "pathloss=indoor_office"]
    said = cli("run", *grid)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        net = pipeline.load_network("out", realization=0)
        sere.estimate(net, "sere", subnetwork=net.central)
    words = str(caught[-1].message)
    assert "methods=auto" in words
    assert cli("report", "out").status == 0
    page = Path("out/report.html").read_text().replace("&#39;", "'")
    single = cli("estimate", *grid[1:-2], "methods=sere", "output=one").out
    for text in (said.err, said.out, cli("status", "out").out, page, single):
        assert words in text
    assert cli("merge", "out", "--output", "merged").status == 0
    for text in (page, cli("status", "merged").out):
        assert "IndoorOffice holds up to 150 m" in text
    assert pipeline.rate_table(pipeline.open_results("merged")).warned.tolist() == [3]


def test_a_right_sweep_gets_no_warning(cli):
    said = cli(
        "run", *SMALL, "sweep.K=100", "sweep.beta=4", "methods=[sere,sere_corrected,monte_carlo]"
    )
    assert "Warning" not in said.out + said.err + cli("status", "out").out


def test_an_error_table_does_not_blame_an_exact_estimator(cli):
    grid = [*MR, "store.per_user=true", "sweep.realizations=40", "sweep.fading_samples=8"]
    assert "bias outweighs" in cli("run", *SMALL, *grid).err
    ds = pipeline.open_results("out").load()
    row = pipeline.error_table(ds).iloc[0]
    assert row.monte_carlo_bias > 0.05 * row.monte_carlo
    assert row.ci_low < 0 < row.ci_high
    assert_allclose(pipeline.open_results("out", "users")["bias"].mean("user"), ds["bias"])
    seed = pipeline.cell_seed(0, beta=3, K=20, realization=0)
    with pytest.warns(sere.AccuracyWarning):
        got = sere.simulate(
            pipeline.load_network("out", realization=0),
            8,
            seed,
            precoder="mr",
            allocation="equal",
            bound="hardening",
        )
    assert ds["bias"].values.flat[0] == got.bias.mean()


def test_an_older_stores_rows_never_mix_rates_with_and_without_their_bias(cli):
    unpack_sample("format2_general", "out")
    old = pipeline.open_results("out").load()
    new = pipeline.run(["out", "sweep.K=9", "output=new"]).load()
    old["bias"] = xr.full_like(old.samples, np.nan, float)
    names = ["rate", "status", "seconds", "bias"]
    table = pipeline.error_table(xr.concat([old[names], new[names]], "K")).set_index("K")
    assert np.isnan(table.monte_carlo_bias[8])
    assert table.monte_carlo_bias[9] > 0
    assert_allclose(table.monte_carlo[8], old.rate.sel(estimator="monte_carlo").mean())
    assert np.isnan(pipeline.error_table(pipeline.open_results("out")).monte_carlo_bias).all()
    assert "4 of 4 cells are from a release that kept neither" in cli("status", "out").out


def test_an_older_store_of_high_users_opens_and_does_not_grow():
    unpack_sample("format2_general", "out")
    assert pipeline.open_results("out").rate.notnull().all()
    with pytest.raises(pipeline.InputError, match="left out UMa's terms for high users"):
        pipeline.load_network("out", realization=0)
    with pytest.raises(pipeline.InputError, match="that this release does not give"):
        pipeline.run("out")


def texts(figure):
    return " ".join(
        text.get_text() for text in figure.findobj(lambda one: hasattr(one, "get_text"))
    )


@pytest.mark.slow
def test_figures_and_percentiles_show_what_was_left_out(cli):
    grid = ["sweep.M=4", "sweep.beta=1.5", "sweep.K=[20,24]", "sweep.precoder=[rzf,zf]"]
    ds = run(*grid, "sweep.realizations=12", "users=all", "store.per_user=true")
    used = int((ds.status.sel(estimator="sere", precoder="zf", K=24) == 1).sum())
    assert 0 < used < 12
    users = pipeline.open_results("out", "users")
    for figure in (
        pipeline.plots.quantity_vs_axis(ds, "precoder"),
        pipeline.plots.rate_vs_users(ds.sel(precoder=["zf"])),
        pipeline.plots.error_vs_users(ds.sel(precoder=["zf"])),
        pipeline.plots.rate_cdf_by(users),
        pipeline.plots.rate_cdf(users.sel(precoder=["zf"])),
    ):
        assert f"{used}/12" in texts(figure)
    assert "/12" not in texts(pipeline.plots.rate_vs_users(ds))
    assert cli("report", "out").status == 0
    table = pd.read_csv("out/tables/percentiles.csv").set_index(["method", "precoder", "K"])
    assert table.loc["sere", "zf", 24][["realizations", "left_out", "rough"]].tolist() == [
        used,
        12 - used,
        used,
    ]
    assert not table.loc["monte_carlo"].rough.any()
    lines = Path("out/tables/percentiles.md").read_text().splitlines()[4:]
    assert lines
    assert all(("≈" in line) != ("Monte Carlo" in line) for line in lines)


def test_an_exact_estimate_gets_no_warning_at_all(cli):
    assert "Warning" not in cli("estimate", *SMALL[2:5], *MR, "methods=sere").out
