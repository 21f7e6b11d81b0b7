"""Work by blocks: however a grid is cut, each cell is computed once and gives the same bits."""

import os
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pipeline
from pipeline._report import tables
from pipeline._run import sweep
from pipeline._runs.requests import compose, prepare
from pipeline._store import layout, staging
from pipeline._store.chunks import Encoding
from pipeline._sweep import batching, executor, gaps
from pipeline._sweep.blocks import Block, Grid, Outcome
from tests.support import SMALL, assert_same_store, done_cells, gaps_of, run, wait_for, witnessed

DATASET = ["users=all", "store.per_user=true"]


def study_of(*overrides):
    return prepare(compose([*SMALL, *overrides])[0])


def blocks_of(study, wanted, workers, chunk_rows):
    missing = gaps_of(study)
    batcher = batching.Batcher(study, missing.backlog().seconds, chunk_rows, 2**30)
    batcher.workers = workers
    for _ in range(50):
        batcher.observe(Block(Grid(study).whole, wanted, range(1), 1.0), 1.0)
    window = missing.window(Grid(study).whole, wanted, np.zeros(wanted.shape, int))
    return list(batcher.blocks([window]))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(st.integers(0, 99), st.floats(0.01, 1), st.sampled_from([1, 4, 64]), st.integers(1, 50))
def test_blocks_hold_each_missing_sample_once(seed, share, chunk_rows, workers):
    axes = ["sweep.K=[20,900]", "sweep.network.shadowing_db=[0,4]", "sweep.snr_db=[90,120]"]
    study = study_of(*axes, "sweep.realizations=11", "sweep.fading_samples=30")
    wanted = np.random.default_rng(seed).random([*map(len, Grid(study).whole.values())]) < share
    given_out = np.zeros((*wanted.shape, 30), int)
    for block in blocks_of(study, wanted, workers, chunk_rows):
        here = given_out[tuple(slice(span.start, span.stop) for span in block.box.values())]
        here[0] += block.cells()[0, ..., None]  # an estimate needs no samples
        here[1, ..., block.samples.start : block.samples.stop] += block.cells()[1, ..., None]
    np.testing.assert_array_equal(given_out, np.broadcast_to(wanted[..., None], given_out.shape))


def test_a_costly_cell_is_split_and_the_last_tasks_are_short():
    study = study_of("sweep.K=2000", "sweep.M=9", "sweep.fading_samples=4000")
    blocks = blocks_of(study, np.ones([*map(len, Grid(study).whole.values())], bool), 4, 1)
    assert max(len(block.samples) for block in blocks) < 400
    study = study_of("methods=sere", "sweep.realizations=200000")
    blocks = blocks_of(study, np.ones([*map(len, Grid(study).whole.values())], bool), 4, 1)
    assert max(block.seconds for block in blocks[-4:]) < 0.1 * blocks[0].seconds


def test_a_datasets_blocks_end_where_its_chunks_do():
    study = study_of(*DATASET, "methods=sere", "sweep.K=200", "sweep.realizations=200000")
    blocks = blocks_of(study, np.ones([*map(len, Grid(study).whole.values())], bool), 100, 1024)
    assert {block.box["realization"].start % 1024 for block in blocks} == {0}


@pytest.mark.parametrize("kind", [[], [*DATASET, "store.gains=true"]], ids=["means", "dataset"])
@pytest.mark.slow
def test_any_cut_gives_the_same_store(monkeypatch, kind):
    monkeypatch.setattr(layout, "_FEWEST_ROWS", 2)
    grid = [*kind, "sweep.M=[1,2]", "sweep.K=[9,6]", "sweep.beta=[0.7,3]", "sweep.precoder=[zf,mr]"]
    grid += ["sweep.realizations=5"]
    run(*grid, "output=whole")
    with monkeypatch.context() as patch:
        patch.setattr(batching, "task_seconds", lambda *_: 1e-5)
        patch.setattr(batching, "_MOST_SETUP_SHARE", 1e3)
        patch.setattr(batching, "_LONGEST_SECONDS", 0)
        patch.setattr(gaps, "_CELLS_AT_ONCE", 9)
        run(*grid, "sweep.K=6", "sweep.M=2", "methods=monte_carlo", "sweep.fading_samples=2")
        run(*grid, "shard=2/3")
    run(*grid)
    assert_same_store("out", "whole")


def test_the_drivers_calls_go_by_tasks_and_not_by_cells(monkeypatch):
    def at_once(assignment, task):
        ones = np.ones(task.block.cells().shape, np.int8)
        return Outcome({"status": ones, "rate": 1.0 * ones, "seconds": 1.0 * ones}, [], None, {}, 0)

    def calls(realizations):
        study, counted = study_of("methods=sere", f"sweep.realizations={realizations}"), []
        study = replace(study, config=study.config.model_copy(update={"output": str(realizations)}))
        sys.setprofile(lambda frame, event, _: event == "call" and counted.append(None))
        try:
            assert sweep(study).cells == realizations
        finally:
            sys.setprofile(None)
        return len(counted)

    monkeypatch.setattr(executor, "compute", at_once)
    calls(10)
    assert calls(201_000) - calls(1000) < 200_000 / 5


@pytest.mark.parametrize("path", ["users/rate", "links/served", "status"])
def test_zarr_reads_what_we_encode(path, tmp_path):
    spec = layout.VARIABLES[path]
    inner = len(spec.inner)
    array = zarr.create_array(
        tmp_path / "array",
        shape=(3, *[7] * inner),
        chunks=(4, *[5] * inner),
        dtype=spec.dtype,
        fill_value=spec.fill,
        compressors=[zarr.codecs.ZstdCodec(level=1), zarr.codecs.Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
    )
    values = (100 * np.random.default_rng(0).random(array.shape)).astype(spec.dtype)
    encoding = Encoding(path, array.chunks)
    for numbers, data in (files := encoding.encode(values)).items():
        (tmp_path / "array" / ".".join(map(str, ("c", 0, *numbers)))).write_bytes(data)
    np.testing.assert_array_equal(array[...], values)
    np.testing.assert_array_equal(encoding.decode(files, values.shape), values)


def test_tables_in_pieces_equal_those_of_the_whole(monkeypatch):
    grid = [
        "sweep.K=[20,9]",
        "sweep.beta=[1.1,3]",
        "sweep.precoder=[zf,rzf]",
        "sweep.realizations=7",
    ]
    whole = run(*grid)
    makers = [pipeline.rate_table, pipeline.error_table, pipeline.speedup_table]
    makers += [lambda ds: pipeline.difference_table(ds, "precoder")]
    expected = [make(whole) for make in makers]
    assert expected[0].realizations.between(1, 6).any()
    monkeypatch.setattr(tables, "MOST_LOADED_CELLS", 0)
    monkeypatch.setattr(tables, "_CELLS_AT_ONCE", 24)
    pieces = whole.chunk(realization=3, K=1, method=1, precoder=1)
    for make, table in zip(makers, expected, strict=True):
        pd.testing.assert_frame_equal(make(pieces), table, rtol=1e-12)


@pytest.mark.parametrize("sees_the_store", [True, False])
def test_no_block_is_too_large_to_hold(monkeypatch, sees_the_store):
    monkeypatch.setattr(layout, "_FEWEST_ROWS", 8)
    grid = [*DATASET, "sweep.realizations=11", "sweep.precoder=[zf,rzf]", "sweep.beta=1.2"]
    run(*grid, "output=whole")
    lengths, compute = [], executor.compute

    def noted(assignment, task):
        lengths.append(len(task.block.box["realization"]))
        return compute(assignment, task)

    monkeypatch.setattr(executor, "compute", noted)
    monkeypatch.setattr(batching, "_MOST_BLOCK_BYTES", 9000)
    monkeypatch.setattr(batching, "task_seconds", lambda *_: 100)
    if not sees_the_store:
        monkeypatch.setattr(staging, "Folder", None)
    run(*grid)
    assert max(lengths) == 2
    assert_same_store("out", "whole")


@pytest.mark.slow
def test_a_function_that_waits_makes_no_long_tasks(spawn):
    """Its 5,000 networks would take 2 s by the cost model, and take 500 s."""
    arguments = [*witnessed("WHO", 2), "sweep.realizations=5000"]
    spawn("pipeline", "run", *arguments, env=os.environ | {"WHO": "me"})
    done = 0
    while done < 60:
        before, done = done, wait_for(lambda done=done: (now := done_cells()) > done and now)
        assert done - before < 100
