import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pipeline
import sere
from tests.support import (
    SMALL,
    FailingDisk,
    assert_not_recomputed,
    assert_same_rates,
    contents,
    run,
    unpack_sample,
)

DATASET = ["users=all", "store.per_user=true"]


def test_cells_hold_what_the_library_gives():
    ds = run("sweep.precoder=[zf,rzf]", "sweep.snr_db=[120,90]", "seed=7", "power_w=2")
    seed = pipeline.cell_seed(7, beta=3, K=20, realization=2)
    net = sere.Network.random(2, 3, 20, seed)
    cell = ds.sel(precoder="zf", snr_db=90, realization=2).squeeze()
    keywords = {"precoder": "zf", "noise_w": 2e-9, "power_w": 2, "subnetwork": net.central}
    assert_allclose(
        cell.rate.sel({"method": "sere"}),
        sere.estimate(net, "sere", **keywords).rate.mean(),
        rtol=1e-12,
    )
    simulated = sere.simulate(net, 4, seed, **keywords)
    assert_allclose(cell.sample_rate, simulated.sample_rate, rtol=1e-12)
    assert_allclose(cell.rate.sel({"method": "monte_carlo"}), simulated.rate.mean(), rtol=1e-12)
    assert_array_equal(pipeline.load_network("out", realization=2).gains(), net.gains())


def test_plain_xarray_opens_it():
    ours = run("sweep.K=[30,20]")
    ds = xr.open_zarr("out/results.zarr", consolidated=False)
    assert ds.rate.dims == ("method", "precoder", "snr_db", "M", "beta", "K", "realization")
    assert ds.sample_rate.dims == (*ds.rate.dims[1:], "fading_sample")
    assert all({"units", "long_name"} <= set(variable.attrs) for variable in ds.variables.values())
    assert ds.status.flag_meanings.split()[ds.status.values.flat[0]] == "done"
    assert json.loads(ds.attrs["versions"])["sere"] == sere.__version__
    assert list(ours.K) == [20, 30]
    assert_array_equal(ds.rate.sortby(["K", "method"]), ours.rate)
    assert pipeline.open_results("out").rate.chunks


GROWTH = [
    "sweep.K=[20,12]",
    "sweep.M=[1,2]",
    "sweep.beta=[3,4.5]",
    "sweep.snr_db=[80,120]",
    "sweep.precoder=[rzf,zf]",
    "sweep.realizations=4",
    "sweep.fading_samples=140",
    "methods=[monte_carlo,sere_corrected,sere]",
]


@pytest.mark.parametrize("kind", [[], DATASET], ids=["means", "dataset"])
@pytest.mark.slow
def test_an_extended_store_equals_a_fresh_one(kind):
    first = run(*kind)
    run(*kind, *GROWTH[:4])
    grown, fresh = run(*kind, *GROWTH), run(*kind, *GROWTH, "output=fresh")
    assert_same_rates(grown, fresh)
    assert_not_recomputed(first.sel({"method": "sere"}), grown.sel({"method": "sere"}))
    xr.testing.assert_equal(run(*kind), grown)  # a smaller request deletes nothing
    if kind:
        one, other = (pipeline.open_results(name, "users") for name in ("out", "fresh"))
        xr.testing.assert_equal(one, other)


@pytest.mark.parametrize("kind", [[], DATASET], ids=["means", "dataset"])
def test_more_samples_compute_only_the_new_ones(kind, monkeypatch, cli):
    from sere._monte_carlo.simulator import Simulator

    run(*kind)
    drawn, add = [], Simulator.add
    monkeypatch.setattr(Simulator, "add", lambda *args: drawn.extend(args[1]) or add(*args))
    ds = run(*kind, "sweep.fading_samples=6", "sweep.realizations=2")
    assert drawn == [4, 5, 4, 5]
    assert ds.samples.values.ravel().tolist() == [6, 6, 4]
    assert "1 Monte Carlo cells have fewer" in cli("status", "out").out


@pytest.mark.parametrize(
    "change", ["seed=1", "users=all", "pathloss.d1_m=60", "network.antennas=2", "power_w=2"]
)
def test_other_physics_is_refused_and_nothing_changes(cli, change):
    run()
    before = contents("out")
    status, _, err = cli("run", *SMALL, change)
    assert status == 2
    assert f"  {change.split('=')[0]}: " in err
    assert contents("out") == before


def test_infeasible_cells_are_so_for_every_method_and_counted(cli):
    ds = run("sweep.beta=[0.5,3]", "sweep.precoder=[rzf,zf]")
    assert (ds.status.sel(beta=0.5, precoder="zf") == 2).all()
    assert (ds.status.sel(precoder="rzf") == 1).all()
    assert pipeline.error_table(ds).infeasible.tolist() == [0, 0, 3, 0]
    assert "6 infeasible: zero-forcing" in cli("status", "out").out
    assert "0 of 24 cells" in cli("run", "out/config.yaml").err


def test_a_central_subnetwork_without_users_is_infeasible():
    ds = run("sweep.K=1", "sweep.beta=40", "sweep.M=9", "sweep.realizations=5").squeeze()
    for realization in range(5):
        net = pipeline.load_network("out", realization=realization)
        assert (
            ds.status[:, realization] == (1 if net.user_subnetwork[0] == net.central else 2)
        ).all()
    assert (ds.status == 2).any()


def test_a_grid_outside_the_corrections_range_is_pointed_out(cli):
    assert "12 users a subnetwork" in cli("run", *SMALL, "methods=sere_corrected").err
    assert "may be over" not in cli("run", *SMALL, "methods=sere_corrected", "sweep.K=60").err


def test_a_broken_down_iteration_is_a_result():
    ds = run("methods=[sere_original,monte_carlo]", "sweep.precoder=zf")
    assert (ds.status == 1).all()
    assert pipeline.error_table(ds).non_finite.tolist() == [3]
    assert_not_recomputed(ds, run("methods=[sere_original,monte_carlo]", "sweep.precoder=zf"))


def test_the_optimised_precoder_applies_to_every_method(cli):
    grid = [*DATASET, "sweep.M=4", "sweep.K=60", "sweep.beta=2"]
    run(*grid)
    ds = run(*grid, "sweep.precoder=[rzf,rzf_optimized]")
    assert (ds.rate.sel(precoder="rzf_optimized") > 1.05 * ds.rate.sel(precoder="rzf")).all()
    stored = pipeline.open_results("out", "subnetworks").sel(
        precoder="rzf_optimized", realization=0
    )
    assert_allclose(
        stored.alpha.squeeze(), sere.optimize(pipeline.load_network("out", realization=0)).alpha
    )
    assert cli("run", "out/config.yaml", "optimize.over=alpha").status == 2


@pytest.mark.parametrize("harm", ["empty", "flip", "delete"])
@pytest.mark.parametrize(
    "array", ["rate", "status", "seconds", "sample_rate", "samples", "users/rate", "stations/x_m"]
)
@pytest.mark.slow
def test_a_damaged_chunk_is_named_and_recomputed(cli, array, harm):
    kind = DATASET if "/" in array else []
    whole, group = run(*kind), array.rpartition("/")[0]
    nodes = pipeline.open_results("out", group).load().drop_vars("seconds", errors="ignore")
    chunk = max(Path("out/results.zarr", array).glob("c.*"))
    data = chunk.read_bytes()
    chunk.unlink()
    if harm != "delete":
        chunk.write_bytes(b"" if harm == "empty" else data[:12] + bytes([data[12] ^ 1]) + data[13:])
        with pytest.raises(pipeline.InputError, match=chunk.name):
            pipeline.open_results("out", group).load()
    if (array, harm) != ("status", "delete"):  # which only leaves cells pending
        assert f"{array}/{chunk.name} is" in cli("status", "out").out
    assert_same_rates(run(*kind), whole)
    xr.testing.assert_equal(pipeline.open_results("out", group)[list(nodes)], nodes)
    assert pipeline.open_results("out").seconds.notnull().all()
    assert cli("status", "out").status == 0


@pytest.mark.parametrize("kind", [[], DATASET], ids=["means", "dataset"])
@pytest.mark.slow
def test_a_full_disk_at_any_write_leaves_a_store_that_resumes(cli, monkeypatch, kind):
    """Each failure point is also one at which a crash could strike, the extension's included."""
    larger = [*kind, "sweep.K=[20,25]", "sweep.fading_samples=6"]
    fresh, first = run(*larger, "output=fresh"), run(*kind, "output=first")
    disk, allowed = FailingDisk(monkeypatch, OSError(28, "No space left on device")), 0
    while True:
        shutil.rmtree("out", ignore_errors=True)
        shutil.copytree("first", "out")
        disk.room = allowed
        status, _, err = cli("run", *SMALL, *larger)
        disk.room = 10**6
        if "Computed" in err:
            break
        assert status == 1
        assert "No space left on device" in err
        assert_not_recomputed(
            first.sel({"method": "sere"}), pipeline.open_results("out").sel({"method": "sere"})
        )
        assert_same_rates(run(*larger), fresh)
        if kind:
            xr.testing.assert_equal(
                *(pipeline.open_results(name, "users").rate for name in ("out", "fresh"))
            )
        allowed += 7 if kind else 2
    assert allowed > 10


def test_an_unwritable_output_is_named(cli):
    Path("file").touch()
    status, _, err = cli("run", *SMALL, "output=file/out")
    assert status == 2
    assert "output file/out: Not a directory" in err


def test_a_users_own_config_file_is_not_overwritten(cli):
    Path("config.yaml").write_text("seed: 3  # mine\n")
    assert cli("run", "config.yaml", *SMALL, "output=.").status == 0
    assert Path("config.yaml").read_text() == "seed: 3  # mine\n"


def test_missing_foreign_and_newer_stores_are_refused(cli, monkeypatch):
    xr.Dataset({"a": ("x", [1])}).to_zarr("foreign/results.zarr", consolidated=False)
    with monkeypatch.context() as patch, pytest.raises(pipeline.InputError, match="upgrade"):
        patch.setattr("pipeline._store.growing.FORMAT_VERSION", 6)
        run("output=newer")
    before = contents(".")
    for name, message in {
        "nowhere": "holds no",
        "foreign": "not a store of SERE's",
        "newer": "upgrade",
    }.items():
        commands = [["report", name], ["status", name]] + [["run", *SMALL, f"output={name}"]] * (
            name != "nowhere"
        )
        for command in commands:
            status, _, err = cli(*command)
            assert status == 2
            assert message in err
    assert contents(".") == before


@pytest.mark.parametrize("sample", ["format1", "format2", "format3"])
@pytest.mark.slow
def test_a_released_format_opens_whole_and_extends(sample, cli):
    """Each sample was written by the first release of its format. Never regenerate one."""
    unpack_sample(sample, "out")
    expected = json.loads(Path("out/expected.json").read_text())
    tree = xr.open_datatree("out/results.zarr", engine="zarr", consolidated=False).load()
    found = {f"{node.path.strip('/')}:{name}" for node in tree.subtree for name in node.data_vars}
    assert found == set(expected)
    for key, (shape, total) in expected.items():
        group, name = key.split(":")
        values = pipeline.open_results("out", group)[name].values
        assert list(values.shape) == shape
        assert_allclose(np.nansum(values, dtype=float), total, rtol=1e-12)
    old = pipeline.open_results("out").load()
    groups = {name: pipeline.open_results("out", name).load() for name in tree.children}
    assert cli("status", "out").status == 0
    assert "out: 0 of" in cli("run", "out").err
    for name, before in {"": old, **groups}.items():
        xr.testing.assert_equal(pipeline.open_results("out", name)[list(before)], before)
    assert_not_recomputed(
        old, pipeline.run(["out/config.yaml", "output=out", "sweep.realizations=3"])
    )
    # The same seeds must still give the same networks, and the same fading of the paper's model.
    again = pipeline.run(
        ["out/config.yaml", "output=again", f"sweep.realizations={old.sizes['realization']}"]
    )
    xr.testing.assert_allclose(
        again[["rate", "sample_rate"]], old[["rate", "sample_rate"]], rtol=1e-3
    )
