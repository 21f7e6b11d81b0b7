"""What xarray, old copies and a failing disk do to a store: values are right, or refused."""

import errno
import fcntl
import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import pipeline
from pipeline._config import schema
from pipeline._store import folder, lock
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
@pytest.mark.slow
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


def right_or_refused(expected, group=""):
    """Whether every variable could be read."""
    ds, is_whole = pipeline.open_results("out", group), True
    for name in expected:
        try:
            xr.testing.assert_equal(ds[name].load(), expected[name])
        except pipeline.InputError:
            is_whole = False
    return is_whole


@pytest.mark.parametrize("name", WRITES)
@pytest.mark.slow
def test_a_store_that_xarray_wrote_into_is_read_rightly_or_refused(cli, name):
    before = extended()
    with suppress(pipeline.InputError):  # lazily, xarray reads what it is overwriting
        WRITES[name](pipeline.open_results("out")).to_zarr(STORE, mode="a")
    with suppress(pipeline.InputError):
        assert right_or_refused(before) == (name == "one variable")
    files = contents(STORE)
    status, _, err = cli("run", "out")
    assert (status, "a variable of yours named total" in err) == (2, True)
    assert contents(STORE) == files
    shutil.rmtree(f"{STORE}/total")
    after = run(*GROWN)
    assert_same_rates(after, before)
    if name == "one variable":
        assert_not_recomputed(before, after)
    xr.testing.assert_equal(xr.open_zarr(STORE, consolidated=False).sortby(["method", "K"]), after)
    assert cli("status", "out").status == 0


@pytest.mark.slow
def test_only_the_cells_of_a_rewritten_chunk_are_computed_again(cli):
    before = extended(*DATASET)
    users = pipeline.open_results("out", "users").load()
    zarr.open_array(f"{STORE}/users/rate")[0, 0, 0, 0, 0, 1, 1] += 1
    xr.testing.assert_equal(pipeline.open_results("out", "users").signal_w, users.signal_w)
    with pytest.raises(pipeline.InputError, match="rewritten by another program"):
        pipeline.open_results("out", "users").rate.load()
    assert "3 of 18 cells" in cli("run", "out").err
    xr.testing.assert_equal(pipeline.open_results("out", "users"), users)
    assert_same_rates(pipeline.open_results("out"), before)


@pytest.mark.parametrize("name", ["all", "one variable"])
def test_an_older_store_that_xarray_wrote_into_is_refused_and_left_alone(cli, name):
    unpack_sample("format1", "out")
    WRITES[name](pipeline.open_results("out")).to_zarr(STORE, mode="a")
    files = contents(STORE)
    with pytest.raises(pipeline.InputError, match="to_zarr"):
        pipeline.open_results("out")
    assert (cli("run", "out").status, contents(STORE)) == (2, files)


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
def test_a_stale_chunk_is_noticed_and_computed_again(cli, array):
    kind, group = DATASET if "/" in array else [], array.rpartition("/")[0]
    run(*kind)
    old = contents(Path(STORE, array))
    larger = [*kind, "sweep.realizations=5", "sweep.fading_samples=6"]
    whole, nodes = run(*larger), pipeline.open_results("out", group).load()
    for path in (path for path in old if path.name.startswith("c.")):
        path.write_bytes(old[path])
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
    assert "4 of 12 cells" in cli("run", "out").err


def test_a_damaged_journal_costs_no_cell():
    before = run()
    for path in Path(STORE, "status/journal").iterdir():
        path.write_bytes(b"spoilt")
    xr.testing.assert_equal(pipeline.open_results("out"), before)
    xr.testing.assert_equal(run(), before)


def test_every_file_and_its_folder_are_synced(monkeypatch):
    synced, fsync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: (synced.add(os.fstat(fd).st_ino), fsync(fd)))
    run(*DATASET)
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


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, 524])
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


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("code", [errno.ENOLCK, 524])
@pytest.mark.slow
def test_hdf5_reads_and_exports_on_a_disk_that_refuses_locks(code):
    source = f"#include <errno.h>\nint flock(int fd, int how) {{ errno = {code}; return -1; }}"
    command = ["cc", "-shared", "-fPIC", "-x", "c", "-o", "refuse.so", "-"]
    subprocess.run(command, input=source, text=True, check=True)
    with h5py.File("gains.h5", "w") as file:
        file["gains"] = np.full((3, 4), 1e-9)
    run()
    script = (
        "import sere; from pipeline._cli import main\n"
        "said = {'gains_axes': 'user,station', 'gains_unit': 'linear'}\n"
        "sere.Network.from_files(gains='gains.h5', **said)\n"
        "raise SystemExit(main(['export', 'out', 'all.nc']))"
    )
    environment = os.environ | {"LD_PRELOAD": os.path.abspath("refuse.so")}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert xr.load_dataset("all.nc").rate.notnull().all()


def test_a_key_that_a_store_lacks_counts_as_its_default(cli):
    unpack_sample("format1", "out")
    assert {"alpha", "clustering", "network.station_count"} <= set(schema.DEFAULTS)
    assert "; 0 to compute" in cli("plan", "out", "clustering=kmeans").out
    assert "clustering: 'kmeans' in the store" in cli("plan", "out", "clustering=spectral").err
