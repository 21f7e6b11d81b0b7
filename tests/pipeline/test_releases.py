"""Stores of release 0.1.0 open whole, and grow only where today's code gives their numbers."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pipeline
import sere
from pipeline import _run
from pipeline._store.upgrade import config_in_todays_keys
from pipeline._sweep import rating
from tests.support import (
    assert_not_recomputed,
    assert_same_rates,
    contents,
    dying_after,
    run,
    unpack_sample,
)

NAMES = ("plain", "max_min", "versions", "umi", "umi_shadowed", "unserved")


@pytest.fixture(autouse=True)
def samples(in_scratch_folder):
    unpack_sample("format4", ".")


def without_locks(folder):
    return {path: one for path, one in contents(folder).items() if path.name != ".lock"}


@pytest.mark.parametrize("name", NAMES)
def test_each_opens_whole_and_has_a_report(name, cli):
    ds = pipeline.open_results(name)
    plain = xr.open_zarr(f"{name}/results.zarr", consolidated=False)
    assert np.isfinite(ds.rate).all()
    np.testing.assert_array_equal(ds.rate, plain.rate.sortby("method"))
    assert [cli(command, name).status for command in ("status", "report")] == [0, 0]


@pytest.mark.parametrize("name", ["plain", "umi"])
def test_one_whose_numbers_still_hold_grows(name):
    before, net = pipeline.open_results(name).load(), pipeline.load_network(name, realization=0)
    after = pipeline.run([name, "sweep.realizations=3"]).load()
    assert_not_recomputed(before, after)
    fresh = pipeline.run([name, "output=fresh"]).load()
    xr.testing.assert_allclose(after.rate, fresh.rate, rtol=1e-4)
    np.testing.assert_array_equal(
        net.gains(), pipeline.load_network("fresh", realization=0).gains()
    )
    assert json.loads(after.attrs["versions"])["sere"] == sere.__version__


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("max_min", "the rate at .* is 2.65527 in the store"),
        ("unserved", "the rate at .* realization=6 is 4.2485"),
        ("umi_shadowed", "results of SERE 0.1.0 that this release does not give"),
        ("versions", "has the axis power_control_version"),
    ],
)
@pytest.mark.parametrize("realizations", [2, 3])
def test_any_other_is_refused_and_stays_as_it_is(name, cause, realizations):
    before = without_locks(name)
    with pytest.raises(pipeline.InputError, match=cause):
        pipeline.run([name, f"sweep.realizations={realizations}"])
    assert without_locks(name) == before


def test_its_settings_still_run_into_a_new_folder():
    old, new = pipeline.open_results("max_min"), pipeline.run(["max_min", "output=new"])
    assert (new.rate > old.rate).all()


def test_a_network_that_would_now_differ_is_not_made():
    with pytest.raises(pipeline.InputError, match="added network.shadowing_db"):
        pipeline.load_network("umi_shadowed", realization=0)


def test_a_merge_takes_one_release_and_does_not_vouch_for_it():
    new = pipeline.run(["plain", "K=24", "output=new"])
    with pytest.raises(pipeline.InputError, match="different versions of SERE"):
        pipeline.merge(["plain", "new"], "both")
    pipeline.run("plain")
    assert_same_rates(pipeline.merge(["plain", "new"], "both").sel(K=[24]), new)
    pipeline.merge(["max_min"], "copied")
    with pytest.raises(pipeline.InputError, match="does not give"):
        pipeline.run("copied")


def test_an_error_that_would_now_be_another_is_not_kept(monkeypatch):
    """Release 0.1.0 gave errors for own channels that were too small."""
    np.save("h.npy", 1e-5 * np.random.default_rng(0).standard_normal((50, 2, 8)).view(complex))
    keys = {"kind": "sites", "channels": "h.npy", "channels_axes": "sample,user,antenna"}
    rated = rating._rated

    def too_sure(*arguments):
        found = rated(*arguments)
        return found._replace(values=found.values | {"error": found.values["error"] / 2})

    with monkeypatch.context() as patch:
        patch.setattr(rating, "_rated", too_sure)
        patch.setattr(_run, "versions", lambda: {"sere": "0.1.0"})
        pipeline.run({"network": keys, "cluster": "serial", "output": "own"})
    with pytest.raises(pipeline.InputError, match="does not give.*\n.* the error at"):
        pipeline.run("own")


@pytest.mark.parametrize("sample", ["format1", "format2", "format3", "format4"])
def test_reading_writes_nothing_so_that_a_read_only_store_opens(sample, cli):
    unpack_sample(sample, sample)
    for store in sorted(Path(sample).rglob("results.zarr")):
        before = contents(sample)
        tree = xr.open_datatree(store, engine="zarr", consolidated=False, chunks=None)
        with dying_after(0, AssertionError):
            assert cli("status", store.parent).status == 0
            for group in ("", *set(tree.children) - {"inputs"}):
                ours = pipeline.open_results(store.parent, group).load()
                for name, plain in tree[group or "/"].data_vars.items():
                    np.testing.assert_array_equal(ours[name], plain.sortby(list(plain.dims)))
        assert contents(sample) == before


def test_its_tables_are_copied_before_they_are_renewed():
    Path("plain/tables/rate.tex").write_text("edited")
    pipeline.run("plain")
    assert Path("plain/earlier/tables/rate.tex").read_text() == "edited"
    assert "central users only" in Path("plain/tables/rate.tex").read_text()


def test_the_same_command_still_goes_on_with_the_papers_study():
    before = pipeline.open_results("plain").load()
    assert_not_recomputed(before, run("output=plain", "sweep.fading_samples=8"))


@pytest.mark.parametrize(
    ("said", "inputs", "axes"),
    [
        ({}, ["gains"], "user,station"),
        ({"gains_rows": "stations", "setups_axis": 2}, ["gains", "setups"], "station,user,setup"),
        ({"gains_rows": None, "gains_axes": "station,user,user"}, ["gains"], "station,user,user"),
    ],
)
def test_an_older_request_gets_the_axes_that_its_release_assumed(said, inputs, axes):
    attrs = {"format_version": 4, "inputs": json.dumps(inputs), "versions": '{"sere": "0.1.0"}'}
    sites = {"kind": "sites", "gains": "g.npy"}
    config = config_in_todays_keys({"network": sites | said}, attrs)
    assert config["network"] == sites | {"gains_axes": axes, "heights": False}
