import math
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import pipeline
import sere
from pipeline._runs.requests import compose, prepare
from pipeline._sweep.trial import Trial
from sere._internal import WarningCode
from sere._methods.auto import effort
from tests.support import ROOT, SMALL, assert_not_recomputed, run, unpack_sample

AUTO = ["methods=auto", "users=all"]
DATASET = [*AUTO, "store.per_user=true"]
NAMES = ["rate", "error", "largest_user_error", "auto_samples", "auto_source", "doubt", "status"]
SCHEMES = (
    "sweep.scheme={paper: {precoder: rzf}, exact: {precoder: mr, bound: hardening, allocation: "
    "equal}, uplink: {precoder: mmse, link: uplink, pilots.count: 10}}"
)
RULES = "def control(net, moments, rng):\n    return moments.power_w / 2\n"


def users_of(folder="out"):
    return pipeline.open_results(folder, "users").load()


def assert_same(one, other):
    xr.testing.assert_equal(one[NAMES], other[NAMES])


@pytest.mark.slow
def test_a_cell_has_the_librarys_bits_serially_and_on_workers():
    ds = run(*DATASET, SCHEMES)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert_same(ds, run(*DATASET, SCHEMES, "output=workers", client=client))
    xr.testing.assert_equal(users_of(), users_of("workers"))
    models = {
        "paper": {},
        "exact": {"precoder": "mr", "bound": "hardening", "allocation": "equal"},
        "uplink": {"precoder": "mmse", "link": "uplink", "pilots": sere.Pilots(10)},
    }
    seed = pipeline.cell_seed(0, beta=3, K=20, realization=1)
    for name, model in models.items():
        got = sere.rates(sere.Network.random(2, 3, 20, seed), seed=seed, **model)
        cell, users = (one.sel(scheme=name, realization=1).squeeze() for one in (ds, users_of()))
        assert (cell.rate, cell.error, cell.auto_samples) == (
            got.rate.mean(),
            got.error,
            got.samples,
        )
        assert ds.auto_source.flag_meanings.split()[int(cell.auto_source)] == got.source.replace(
            " ", "_"
        )
        np.testing.assert_array_equal([users.rate, users.error], [got.rate, got.user_error])
    assert not ds.doubt.any()


@pytest.mark.parametrize("tighter", ["rtol=0.009", "user_rtol=0.012"])
@pytest.mark.slow
def test_a_tighter_tolerance_refines_only_the_cells_that_need_it(tighter):
    grid = [*DATASET, "sweep.realizations=24"]
    loose, tight = run(*grid), run(*grid, tighter)
    error, share = ("error", 0.009) if tighter.startswith("rtol") else ("largest_user_error", 0.012)
    needed = loose[error] > share * loose.rate
    assert 0 < needed.sum() < needed.size
    assert ((tight.seconds != loose.seconds) == needed).all()
    assert (tight[error] <= share * tight.rate).all()
    assert_same(tight, run(*grid, tighter, "output=fresh"))
    xr.testing.assert_equal(users_of(), users_of("fresh"))
    assert_not_recomputed(tight, run(*grid, "rtol=0.05"))


@pytest.mark.slow
def test_a_miss_is_kept_and_tried_again_only_with_more_room(cli):
    grid = [*SMALL, *DATASET, "rtol=0.002"]
    assert "raise max_samples" in cli("run", *grid, "max_samples=32").out
    short = pipeline.open_results("out").load()
    assert (short.doubt == WarningCode.MAX_SAMPLES_DRAWN).all()
    assert (pipeline.rate_table(short).warned == 3).all()
    assert "raise max_samples" in cli("status", "out").out
    assert_not_recomputed(short, run(*grid, "max_samples=32"))
    assert (run(*grid, "max_samples=64").auto_samples == 64).all()
    assert_same(run(*grid), run(*grid, "output=fresh"))
    assert "Warning" not in cli("status", "out").out


def test_a_smaller_limit_loses_no_samples_and_the_warning_follows_the_request():
    before, users = run(*DATASET), users_of()
    missed = run(*DATASET, "rtol=0.001", "max_samples=16")
    assert (missed.doubt == WarningCode.MAX_SAMPLES_DRAWN).all()
    xr.testing.assert_equal(missed[NAMES[:5]], before[NAMES[:5]])
    assert_same(run(*DATASET, "rtol=0.5"), before)
    xr.testing.assert_equal(users_of(), users)


def test_the_usual_effort_is_spent_once(monkeypatch):
    monkeypatch.setattr(effort, "_MOST_ALLOWED", 64)
    spent = run(*AUTO, "rtol=0.001")
    assert (spent.doubt == WarningCode.USUAL_EFFORT_SPENT).all()
    assert_not_recomputed(spent, run(*AUTO, "rtol=0.001"))
    assert (run(*AUTO, "rtol=0.001", "max_samples=100").auto_samples == 100).all()


@pytest.mark.parametrize("sample", ["format1", "format2", "format3"])
def test_it_can_be_added_to_an_older_store(sample, cli):
    unpack_sample(sample, "old")
    before = pipeline.open_results("old").load()
    after = pipeline.run(["old", "methods=auto", "cluster=serial", "max_samples=16"]).load()
    xr.testing.assert_equal(after.rate.reindex_like(before), before.rate)
    auto = after.sel(estimator="auto")
    assert (auto.error.notnull() == (auto.status == 1)).all()
    assert after.error.drop_sel(method="auto").isnull().all()
    assert {"max_samples_drawn", "all_channels_used"} <= set(after.doubt.flag_meanings.split())
    assert cli("status", "old").status == 0


def test_a_variable_of_the_users_is_not_overwritten():
    ds = run()
    assert "error" not in pipeline.rate_table(ds.assign(error=2 * ds.rate))
    (2 * ds.rate).rename("error").to_zarr("out/results.zarr", mode="a", consolidated=False)
    with pytest.raises(pipeline.InputError, match="a variable of yours named error"):
        run("methods=auto")
    shutil.move("out/results.zarr/error", "out/mine.zarr")
    assert run("methods=auto").error.sel(estimator="auto").notnull().all()


@pytest.mark.slow
def test_shards_merge_and_the_finer_result_wins():
    grid = [*DATASET, "methods=[auto,monte_carlo]", "sweep.realizations=6"]
    for shard in (1, 2):
        run(*grid, f"shard={shard}/2", f"output=part{shard}")
    assert_same(pipeline.merge(["part1", "part2"], "merged").load(), run(*grid))
    fine = run(*grid, "rtol=0.004", "output=fine")
    for inputs, output in ((["fine", "out"], "one"), (["out", "fine"], "other")):
        assert_same(pipeline.merge(inputs, output).load(), fine)
        xr.testing.assert_equal(users_of(output), users_of("fine"))


@pytest.mark.parametrize("first", ["rtol=0.01", "user_rtol=0.02", "max_samples=20"])
def test_an_unchanged_function_passes_its_check_under_another_tolerance(first, cli):
    grid = [*SMALL, *AUTO, "allocation=rules.control", "bound=hardening"]
    Path("rules.py").write_text(RULES)
    assert cli("run", *grid, first).status == 0
    status, _, err = cli("run", *grid, "sweep.realizations=4", "rtol=0.008")
    assert (status, "Warning" in err) == (0, False)


@pytest.mark.slow
def test_an_edit_within_the_error_is_noticed():
    def control(net, moments, rng):
        return moments.power_w * float(Path("share").read_text())

    Path("share").write_text("0.5")
    grid = [*SMALL, *AUTO, "snr_db=90", {"allocation": control}]
    pipeline.run(grid)
    Path("share").write_text("0.498")
    with pytest.raises(pipeline.InputError, match="another version"):
        pipeline.run([*grid, "sweep.realizations=4"])


def test_a_dataset_keeps_moments():
    run(
        *DATASET,
        "store.moments=true",
        "sweep.precoder=[mr,rzf]",
        "bound=hardening",
        "allocation=equal",
    )
    moments = pipeline.open_results("out", "moments").load().squeeze()
    signal = moments.signal * moments.power_w
    heard = (moments.interference * moments.power_w.rename(user="other_user")).sum("other_user")
    rate, users = np.log2(1 + signal / (1 + heard)), users_of().squeeze()
    np.testing.assert_allclose(rate.sel(precoder="mr"), users.rate.sel(precoder="mr"), rtol=1e-9)
    np.testing.assert_allclose(rate.mean("user"), users.rate.mean("user"), rtol=0.02)


def test_a_large_networks_check_is_stored_and_refined(monkeypatch):
    monkeypatch.setattr(effort, "_USUAL_SECONDS", 1e-4)
    grid = [*AUTO, "M=32", "K=480", "sweep.realizations=1"]
    checked = run(*grid, "rtol=0.05")
    assert (checked.auto_samples == 0).all()
    assert (checked.error > 0).all()
    assert (run(*grid, "rtol=0.004", "max_samples=500").auto_samples > 0).all()


@pytest.mark.slow
def test_tables_and_figures_carry_the_errors(cli):
    ds = run(*DATASET, "methods=[auto,sere]", "sweep.precoder=[rzf,zf]", "K=[20,24]")
    users, one = users_of(), {"estimator": "auto", "K": 20, "precoder": "zf"}
    table = pipeline.rate_table(ds).set_index(["method", "precoder", "K"]).error
    errors, lean = ds.error.sel(one).values, float(ds.auto_lean.sel(one).sum())
    assert 3 * table["auto", "zf", 20] == pytest.approx(
        min(errors.sum(), np.linalg.norm(errors) + abs(lean))
    )
    assert table["sere"].isna().all()
    paired = pipeline.difference_table(ds.sel(estimator="auto", K=20), "precoder")
    assert table["auto", "zf", 20] < paired.error.item() < 2 * table["auto"].max()
    rate, error = (users[name].sel(one).values for name in ("rate", "error"))
    ends = [np.nanquantile(rate + sign * error, 0.05) for sign in (-1, 1)]
    assert pipeline.percentile_table(users.sel(one)).error.item() == pytest.approx(np.ptp(ends) / 2)
    total = pipeline.rate_table(users.sel(one), "sum_rate").error.item()
    assert total == pytest.approx(np.nansum(error) / 3)

    plots = pipeline.plots
    figures = [
        plots.rate_vs_users(ds),
        plots.quantity_vs_axis(ds, "precoder"),
        plots.rate_cdf(users),
    ]
    figures += [plots.rate_cdf_by(users), plots.paired_differences(ds, "precoder")]
    for figure in figures:
        shaded = [one for one in figure.axes[0].collections if (one.get_alpha() or 1) < 1]
        assert shaded
        assert "shaded" in figure.get_suptitle() + figure.axes[0].get_title()
    assert cli("report", "out").status == 0
    assert "the mean rate to 1%" in Path("out/report.html").read_text("utf-8")
    assert "| error |" in Path("out/tables/rate.md").read_text("utf-8")
    assert cli("export", "out", "cells.csv").status == 0
    cells = pd.read_csv("cells.csv").set_index("method")
    assert set(cells.auto_source["auto"]) == {"estimate_and_simulation"}
    assert cells.error["sere"].isna().all()


@pytest.mark.slow
def test_a_tables_error_shrinks_with_the_realizations_and_still_holds():
    """Here the estimate is a little off, so all cells lean one way."""
    ds = run(
        *AUTO,
        "methods=[auto,monte_carlo]",
        "K=12",
        "beta=2",
        "sweep.realizations=60",
        "sweep.fading_samples=5000",
    )
    table = pipeline.rate_table(ds).set_index("method")
    off = table.rate["auto"] - table.rate["monte_carlo"]
    assert abs(off) < table.error["auto"] < 0.5 * float(ds.error.mean())
    assert abs(off - float(ds.auto_lean.mean())) < 0.15 * float(ds.error.mean())


@pytest.mark.slow
def test_the_plan_times_cells_and_writes_nothing(cli):
    loose, tight = (
        prepare(compose([*SMALL, *AUTO, one])[0]) for one in ("rtol=0.05", "rtol=0.001")
    )
    paces = []
    for study in (loose, tight):
        with closing(Trial(study, math.inf)) as trial:
            paces.append(trial.pace())
    assert paces[1] > 3 * paces[0]  # it draws hundreds of times the samples
    assert "core-hours" in cli("plan", *SMALL, *AUTO, SCHEMES).out
    assert not Path("out").exists()


def test_its_keys_are_checked(cli):
    assert "rtol changes no cell" in cli("plan", *SMALL, "rtol=0.02").out
    for bad in ("rtol=0", "rtol=1%", "user_rtol=-1", "max_samples=1", "sweep.rtol=[0.01,0.02]"):
        status, _, err = cli("plan", *SMALL, *AUTO, bad)
        assert status == 2
        assert bad.partition("=")[0] in err


def test_the_command_for_one_network(cli):
    files = ["--users", ROOT / "examples/users.csv", "--stations", ROOT / "examples/stations.csv"]
    out = cli("estimate", *files, "--M", 4, "--method", "auto", "--rtol", 0.005, "-o", "one").out
    got = sere.rates(sere.Network.from_files(users=files[1], stations=files[3], M=4), 0.005)
    assert f"mean rate {got.rate.mean():.3f} +/- {got.error:.3f}" in out
    assert "Warning" not in out
    np.testing.assert_allclose(pd.read_csv("one/rates.csv").user_error, got.user_error)
    out = cli("estimate", *files, "--M", 4, "--method", "auto", "--samples", 4, "-o", "few").out
    assert "Warning: after 4 samples" in out
