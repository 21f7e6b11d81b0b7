"""The general model in sweeps, datasets and commands."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pipeline
import sere
from tests.support import (
    ROOT,
    SMALL,
    assert_not_recomputed,
    assert_same_rates,
    assert_same_store,
    run,
    unpack_sample,
)

DATASET = ["users=all", "store.per_user=true", "sweep.realizations=1"]
CROSSED = [
    "sweep.pilots.count=[null,5]",
    "sweep.serving=[subnetwork,6]",
    "sweep.allocation=[joint,max_min]",
    "sweep.bound=[ergodic,hardening]",
]


def test_a_dataset_holds_what_the_library_gives_and_extends(cli):
    run(*DATASET, *CROSSED)
    ds = run(*DATASET, *CROSSED, "sweep.fading_samples=7").squeeze()
    valid = (ds.allocation != "joint") | ((ds.serving == "subnetwork") & (ds.bound == "ergodic"))
    assert ((ds.status == 1) == valid).all()
    assert "allocation='joint' does not go with" in cli("status", "out").out
    groups = {
        name: pipeline.open_results("out", name).squeeze()
        for name in ("users", "stations", "links")
    }
    net, seed = pipeline.load_network("out"), pipeline.cell_seed(0, beta=3, K=20, realization=0)
    for count, serving, allocation in (
        (5, 6, "max_min"),
        (5, "subnetwork", "joint"),
        (None, "subnetwork", "joint"),
    ):
        cell = {
            "pilots_count": count or np.nan,
            "serving": str(serving),
            "allocation": allocation,
            "bound": "ergodic",
        }
        keywords = {
            "pilots": count and sere.Pilots(count),
            "serving": serving,
            "allocation": allocation,
        }
        simulated = sere.simulate(net, 7, seed, **keywords)
        assert_allclose(ds.stderr.sel(cell), simulated.mean_stderr)
        for name, got in {
            "sere": sere.estimate(net, "sere", **keywords),
            "monte_carlo": simulated,
        }.items():
            users, stations = (
                groups[group].sel(cell).sel(estimator=name) for group in ("users", "stations")
            )
            assert_array_equal(users.rate, got.rate)
            assert_array_equal(users.power_w, got.user_power_w)
            assert_array_equal(stations.power_w, got.station_power_w)
            assert_array_equal(users.pilot, got.pilot)
        assert_array_equal(groups["links"].served.sel(cell), simulated.serving)


@pytest.mark.slow
def test_a_released_dataset_gains_the_general_model_and_merges():
    unpack_sample("format1", "out")
    shutil.copytree("out", "old")
    before = pipeline.open_results("out").load()
    ds = pipeline.run(["out", "sweep.precoder=[zf,mmse]"])
    assert_not_recomputed(before, ds)
    assert "power_w" not in pipeline.open_results("out", "users")
    with pytest.raises(pipeline.InputError, match="store.powers: False in the store"):
        pipeline.run(["out", "store.powers=true"])
    pipeline.run("old")
    assert_same_rates(pipeline.merge(["old", "out"], "both"), ds)
    xr.testing.assert_equal(*(pipeline.open_results(name, "stations") for name in ("both", "out")))


def test_noise_in_dbm_or_by_bandwidth_replaces_the_snr(cli):
    expected = run("sweep.snr_db=124", "output=snr").rate.values
    ds = run("sweep.noise_dbm=[-94,-90]")
    assert ds.snr_db.isnull().all()
    assert_allclose(ds.rate.sel(noise_dbm=-94), expected, rtol=1e-6)
    assert_allclose(
        run("bandwidth_hz=1e7", "noise_figure_db=10", "output=b").rate, expected, rtol=1e-6
    )
    assert "sweep.snr_db is set by noise_dbm" in cli("run", "noise_dbm=-90", "sweep.snr_db=100").err


def test_methods_that_do_not_apply_leave_their_cells_infeasible():
    ds = run(
        "methods=[sere,sere_original]",
        "sweep.precoder=[mmse,rzf_optimized]",
        "sweep.pilots.count=[null,4]",
    )
    assert ds.status.max("realization").squeeze().values.tolist() == [
        [[1, 1], [2, 1]],
        [[2, 2], [2, 1]],
    ]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("bound=hardening", "use allocation='equal'"),
        ("sweep.pilots.count=[200,300]", "pilots.count=200 leaves no symbols"),
        ("alpha=1e-12 regularizer=1e-12", "alpha or regularizer"),
        ("sweep.precoder=rzf_optimized serving=dcc", "rzf_optimized is for the paper's model"),
        ("methods=sere_original pilots.count=5", "sere_original is for the paper's model"),
        ("serving=dc", "Did you mean 'dcc'"),
        ("pilots.cont=3", "Did you mean 'count'"),
        ("pilots.count=5 sweep.K=20000", "may be at most"),
    ],
)
def test_a_request_with_no_valid_cell_is_refused(cli, overrides, message):
    status, _, err = cli("run", *overrides.split())
    assert (status, err.count("\n"), list(Path().iterdir())) == (2, 1, [])
    assert message in err


@pytest.mark.slow
def test_the_books_preset_reports_its_distributions(cli):
    small = [
        "experiment=book",
        "methods=[sere,sere_corrected,monte_carlo]",
        SMALL[0],
        "output=out",
        "sweep.realizations=1",
        "sweep.fading_samples=20",
    ]
    assert cli("run", *small).status == cli("report", "out").status == 0
    assert Path("out/figures/rate_cdf_by_precoder.png").exists()
    users = pipeline.open_results("out", "users")
    lines = pipeline.plots.rate_cdf_by(users).axes[0].lines
    assert sorted(line.get_marker() for line in lines) == sorted([*"Dos^", *["None"] * 4])
    assert (
        lines[1].get_xdata().tolist()[0]
        == users.rate.sel(estimator="sere_corrected", precoder="mmse").min()
    )
    assert "count: null" in cli("config", "experiment=book", "pilots=null").out


def test_estimate_takes_the_models_keywords(cli):
    files = [ROOT / "examples/users.csv", ROOT / "examples/stations.csv"]
    flags = ["--users", files[0], "--stations", files[1], "-M", 1, "--pilots", 10, "--serving", 5]
    assert (
        cli(
            "estimate", *flags, "--precoder", "p_mmse", "--noise-dbm", -94, "pilots.block=100"
        ).status
        == 0
    )
    keywords = {
        "pilots": sere.Pilots(10, block=100),
        "serving": 5,
        "precoder": "p_mmse",
        "noise_dbm": -94,
    }
    expected, found = (
        sere.rates(sere.Network.from_files(*files, 1), **keywords),
        pd.read_csv("outputs/estimate/rates.csv"),
    )
    assert_allclose(
        found[["rate", "user_power_w", "pilot"]].T,
        [expected.rate, expected.user_power_w, expected.pilot],
    )


@pytest.mark.parametrize(
    ("overrides", "warns"),
    [
        (["sweep.beta=[1.5,4]", "sweep.precoder=[rzf,mmse]"], True),
        (["sweep.serving=[8,40]"], True),
        (["serving=dcc", "sweep.precoder=mmse"], False),
    ],
)
def test_a_sweep_gives_the_librarys_warnings_of_accuracy(cli, overrides, warns):
    grid = ["methods=sere_corrected", "sweep.K=40", "sweep.beta=4", "sweep.realizations=1"]
    outcome = cli("run", *SMALL, *grid, "pilots.count=10", *overrides)
    assert outcome.status == 0
    assert outcome.err.count("may be over 12% off") == warns


def test_a_config_gives_watts_and_says_where_they_pass_a_limit(cli):
    found = run("M=1", "users=all", "link=uplink", "sweep.allocation=[equal,0.1,0.2]")
    assert_allclose(*found.rate.sel(allocation=["equal", "0.1"]).transpose("allocation", ...))
    assert (
        "in 6 of 18 cells, the watts given as allocation, or by your precoder, pass"
        in cli("status", "out").out
    )
    plain = run("M=1", "users=all", "link=uplink", "allocation=0.1", "output=plain")
    assert_allclose(plain.rate, found.rate.sel(allocation="0.1"))


@pytest.mark.parametrize("samples", [4, 6])
def test_a_dataset_of_the_papers_model_that_gains_the_uplink_equals_a_fresh_one(cli, samples):
    dataset = ["users=all", "store.per_user=true", "store.powers=true"]
    both = [*dataset, "sweep.link=[downlink,uplink]", f"sweep.fading_samples={samples}"]
    run(*dataset)
    assert f"{6 if samples == 4 else 9} to compute" in cli("plan", *SMALL, *both).out
    run(*both)
    run(*both, "output=fresh")
    assert_same_store("out", "fresh")
    assert (pipeline.open_results("out", "users").pilot >= 0).all()
    assert "0 to compute" in cli("plan", *SMALL, *both).out
