"""What xarray, old copies and a failing disk do to a store: values are right, or refused."""

import errno
import fcntl
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import pipeline
from pipeline._config import schema
from pipeline._store import folder, lock
from pipeline._store.zarr_stores import zarr_store
from tests.support import (
    SMALL,
    assert_not_recomputed,
    assert_same_rates,
    contents,
    run,
    unpack_sample,
)

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
DATASET = ["users=all", "store.per_user=true"]
GROWN = ["sweep.K=[20,12]", "methods=[sere,sere_corrected,monte_carlo]"]
STORE = "out/results.zarr"


def extended(*kind):
    run(*kind)
    return run(*kind, *GROWN)


def test_the_estimator_selects_a_method_on_disk_too():
    ours = run()
    for ds in (ours, xr.open_zarr(STORE, consolidated=False)):
        assert "estimator" not in ds.indexes
        xr.testing.assert_equal(ds.rate.sel(estimator="sere"), ours.rate.sel({"method": "sere"}))


COPIES = {
    "copy": lambda ds: ds,
    "subset": lambda ds: ds.sel(K=[20], realization=[0, 2]),
    "reordering": lambda ds: ds.isel(K=[1, 0], method=[2, 0, 1], realization=[2, 1, 0]),
    "concatenation": lambda ds: xr.concat([ds.sel(K=[20]), ds.sel(K=[12])], "K"),
    "one K": lambda ds: ds.sel(K=20),
    "one method": lambda ds: ds.sel(estimator="sere"),
}


@pytest.mark.parametrize("name", COPIES)
def test_a_store_that_xarray_wrote_opens_with_its_own_labels(cli, name):
    written = COPIES[name](extended())
    expected = written.sortby(list(written.dims))
    written.to_zarr("copy/results.zarr", zarr_format=2 if name == "subset" else 3)
    written.to_zarr("bare.zarr")
    for path in ("copy", "bare.zarr"):
        xr.testing.assert_equal(pipeline.open_results(path), expected)
    if name in ("reordering", "one K"):
        assert cli("report", "copy").status == 0
        table = pd.read_csv("copy/tables/rate.csv").set_index(["method", "K"]).rate
        assert table["sere", 20] == pytest.approx(
            pipeline.open_results("out").rate.sel(estimator="sere", K=20).mean()
        )
    before = contents("copy")
    status, _, err = cli("run", *SMALL, "output=copy")
    assert (status, "a copy that xarray wrote" in err) == (2, True)
    assert contents("copy") == before


def test_a_concatenation_of_other_runs_keeps_all_their_cells():
    one, two = run(), run("output=two", "sweep.K=12", "sweep.realizations=2")
    xr.concat([one, two], "K", join="outer").to_zarr("both/results.zarr")
    table = pipeline.error_table(pipeline.open_results("both"))
    assert table[["K", "realizations", "pending"]].values.tolist() == [[12, 2, 1], [20, 3, 0]]
    xr.concat([one, one], "K").to_zarr("twice/results.zarr")
    with pytest.raises(pipeline.InputError, match="K=20 twice"):
        pipeline.open_results("twice")


WRITES = {
    "all, lazily": lambda ds: ds.assign(total=ds.rate * ds.K),
    "all": lambda ds: ds.load().assign(total=ds.rate * ds.K),
    "one variable": lambda ds: (ds.rate * ds.K).rename("total").load().drop_attrs(),
    "other values": lambda ds: ds.load().assign(total=ds.rate * ds.K, rate=2 * ds.rate),
}


@pytest.mark.parametrize("name", WRITES)
@pytest.mark.slow
def test_writing_into_the_store_costs_nothing(cli, name):
    before = extended()
    WRITES[name](pipeline.open_results("out")).to_zarr(STORE, mode="a")
    xr.testing.assert_equal(pipeline.open_results("out"), before)
    assert "0 of 18 cells" in cli("run", "out").err
    after = run(*GROWN, "sweep.K=16")
    assert_not_recomputed(before, after)
    plain = xr.open_zarr(STORE, consolidated=False).sortby(["method", "K"])
    xr.testing.assert_equal(plain.drop_vars("total"), after)
    if name != "all, lazily":  # there xarray reads what it is overwriting
        xr.testing.assert_equal(plain.total.sel(K=[12, 20]), before.rate * before.K)
    assert cli("status", "out").status == 0


def test_a_second_variable_does_not_disturb_the_first():
    ds = extended()
    for name in ("one", "two"):
        ds.rate.rename(name).to_zarr(STORE, mode="a")
        run()
    plain = xr.open_zarr(STORE, consolidated=False)
    for name in ("one", "two"):
        xr.testing.assert_equal(plain[name], plain.rate)


@pytest.mark.slow
def test_a_groups_rows_are_put_back_and_only_spoilt_ones_computed(cli):
    before = extended(*DATASET)
    users = pipeline.open_results("out", "users").load()
    spoilt = users.copy(deep=True)
    spoilt.rate.loc[{"method": "sere", "K": 12, "realization": 1}] += 1
    spoilt.to_zarr(STORE, group="users", mode="a")
    xr.testing.assert_equal(pipeline.open_results("out", "users").signal_w, users.signal_w)
    with pytest.raises(pipeline.InputError, match="rewritten by another program"):
        pipeline.open_results("out", "users").rate.load()
    assert "1 of 18 cells" in cli("run", "out").err
    xr.testing.assert_equal(pipeline.open_results("out", "users"), users)
    assert_same_rates(pipeline.open_results("out"), before)


@pytest.mark.parametrize("name", ["all", "one variable"])
@pytest.mark.slow
def test_writing_into_a_store_without_records_is_refused_until_a_run(cli, name):
    unpack_sample("format1", "out")
    fresh = pipeline.run(["out", "output=fresh"]).load()
    WRITES[name](pipeline.open_results("out")).to_zarr(STORE, mode="a")
    with pytest.raises(pipeline.InputError, match="to_zarr"):
        pipeline.open_results("out")
    status, _, err = cli("run", "out")
    assert (status, ("10 of 12" if name == "all" else "unlabelled-1.zarr") in err) == (0, True)
    xr.testing.assert_allclose(pipeline.open_results("out").rate, fresh.rate, rtol=1e-4)


@pytest.mark.parametrize("harm", [b"", b"{", None])
def test_the_roots_metadata_has_a_spare(harm):
    before, root = extended(), Path(STORE, "zarr.json")
    root.unlink() if harm is None else root.write_bytes(harm)
    xr.testing.assert_equal(pipeline.open_results("out"), before)
    xr.testing.assert_equal(run(), before)
    assert xr.open_zarr(STORE, consolidated=False).source == "sere"


@pytest.mark.parametrize(
    "array", ["rate", "status", "samples", "sample_rate", "users/rate", "users/x_m"]
)
@pytest.mark.slow
def test_a_stale_chunk_is_noticed_and_mended(cli, array):
    kind, group = DATASET if "/" in array else [], array.rpartition("/")[0]
    run(*kind)
    old = contents(Path(STORE, array))
    larger = [*kind, "sweep.realizations=5", "sweep.fading_samples=6"]
    whole, nodes = run(*larger), pipeline.open_results("out", group).load()
    for path in (path for path in old if path.name.startswith("c.")):
        path.write_bytes(old[path])
    if array in ("rate", "status", "samples"):
        xr.testing.assert_equal(pipeline.open_results("out"), whole)
    else:
        with pytest.raises(pipeline.InputError, match="stale"):
            pipeline.open_results("out", group).load()
    assert cli("status", "out").status == 1
    assert_same_rates(run(*larger), whole)
    name = array.rpartition("/")[2]
    xr.testing.assert_equal(
        xr.open_zarr(STORE, group=group, consolidated=False)[name].sortby(list(nodes[name].dims)),
        nodes[name],
    )


def test_a_stale_chunk_of_format_1_is_noticed_too(cli):
    unpack_sample("format1", "out")
    zarr.open_array(f"{STORE}/rate")[0] = np.nan
    with pytest.raises(pipeline.InputError, match="stale"):
        pipeline.open_results("out").load()
    assert "2 of 12 cells" in cli("run", "out").err


def test_damaged_records_are_made_again_from_the_values(cli):
    before = run()
    for path in Path(STORE, "status/records").glob("block*"):
        path.write_bytes(b"spoilt")
    assert cli("status", "out").status == 1
    xr.testing.assert_equal(run(), before)


def test_every_file_and_its_folder_are_synced(monkeypatch):
    """Whichever way this version of zarr writes."""
    synced, fsync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: (synced.add(os.fstat(fd).st_ino), fsync(fd)))
    run()
    store = zarr_store(folder.Folder("out"), read_only=False)
    synced.discard(Path(STORE, "rate").stat().st_ino)
    store.set_sync("rate/extra", zarr.core.buffer.cpu.Buffer.from_bytes(b"1"))
    assert {path.stat().st_ino for path in Path(STORE).rglob("*")} <= synced


def test_a_rename_that_a_reader_blocks_is_tried_again(monkeypatch):
    refusals, replace = [PermissionError(13, "in use")] * 2, os.replace

    def grudging(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", grudging)
    folder.Folder("out").write("file", "whole")
    assert (Path("out/file").read_text(), refusals) == ("whole", [])


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_disk_without_flock_gets_the_lease(monkeypatch, code):
    def no_flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", no_flock)
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.1)
    with lock.hold(folder.Folder("out")):
        assert json.loads(Path("out/.lease").read_text())["pid"] == os.getpid()
        with pytest.raises(pipeline.InputError, match="another run"):
            run()
    assert (run().status == 1).all()
    assert not Path("out/.lease").exists()


def test_a_key_that_a_store_lacks_counts_as_its_default(cli):
    unpack_sample("format1", "out")
    assert {"alpha", "clustering", "network.station_count"} <= set(schema.DEFAULTS)
    assert "; 0 to compute" in cli("plan", "out", "clustering=kmeans").out
    assert "clustering: 'kmeans' in the store" in cli("plan", "out", "clustering=spectral").err
