"""Shards, and joining stores."""

import itertools
import shutil
from pathlib import Path

import pytest
import xarray as xr
import zarr

import pipeline
from pipeline._runs.requests import compose, prepare
from tests.support import (
    assert_not_recomputed,
    assert_same_rates,
    contents,
    dying_after,
    gaps_of,
    run,
    unpack_sample,
)

DATASET = ["users=all", "store.per_user=true", "store.gains=true"]
GRID = ["sweep.K=[20,12]", "sweep.beta=[0.5,3]", "sweep.precoder=[rzf,zf]", "sweep.realizations=4"]


def assert_same_nodes(one, other):
    for group in ("users", "stations", "subnetworks", "gains"):
        xr.testing.assert_equal(*(pipeline.open_results(name, group) for name in (one, other)))


@pytest.mark.parametrize("kind", [[], DATASET], ids=["means", "dataset"])
@pytest.mark.slow
def test_three_shards_in_any_order_equal_the_whole(cli, kind):
    grid = [*kind, *GRID, "sweep.network.shadowing_db=[0,4]"]
    whole = run(*grid)
    parts = [run(*grid, f"shard={i}/3", f"output=parts/{i}") for i in (1, 2, 3)]
    assert (sum(part.status != 0 for part in parts) == 1).all()
    assert "0 of " in cli("run", "parts/2").err
    before = contents("parts")
    for name, order in (("a", "123"), ("b", "312")):
        assert cli("merge", *(f"parts/{i}" for i in order), "--output", name).status == 0
        assert_same_rates(pipeline.open_results(name), whole)
    xr.testing.assert_equal(pipeline.open_results("a"), pipeline.open_results("b"))
    assert contents("parts") == before
    if kind:
        assert_same_nodes("b", "out")
    assert "infeasible: zero-forcing" in cli("status", "b").out
    assert "0 of 128 cells" in cli("run", "b").err


@pytest.mark.parametrize("realizations", [1, 10])
def test_shards_cost_about_the_same(realizations):
    grid = ["experiment=paper_rzf", f"sweep.realizations={realizations}"]
    costs = [gaps_of(prepare(compose([*grid, f"shard={i}/4"])[0])).backlog() for i in range(1, 5)]
    assert sum(one.cells for one in costs) == 135 * realizations
    assert max(one.seconds for one in costs) < 1.1 * min(one.seconds for one in costs)


@pytest.mark.slow
def test_other_grids_join_and_the_rest_can_be_computed(cli):
    run(*DATASET, "output=a", "sweep.K=[20,12]")
    more = run(
        *DATASET,
        "output=b",
        "sweep.fading_samples=6",
        "sweep.power_w=[2,1]",
        "sweep.realizations=2",
    )
    merged = pipeline.merge(["a", "b"], "both").load()
    assert merged.samples.sel(power_w=1).squeeze().values.tolist() == [[4, 4, 4], [6, 6, 4]]
    assert_not_recomputed(more.sel(estimator="monte_carlo"), merged.sel(estimator="monte_carlo"))
    everything = run(*DATASET, "sweep.K=[12,20]", "sweep.fading_samples=6", "sweep.power_w=[1,2]")
    assert_same_rates(pipeline.run("both"), everything)
    assert_same_nodes("both", "out")


@pytest.mark.slow
def test_a_store_of_format_1_merges_untouched():
    unpack_sample("format1", "old")
    before = contents("old")
    pipeline.run(["old", "sweep.K=10", "output=new"])
    pipeline.merge(["old"], "both"), pipeline.run("both")  # which brings the copy up to date
    pipeline.merge(["new"], "both")
    for group, added in {"": "doubt", "users": "rough_tail"}.items():
        old = pipeline.open_results("old", group)
        merged = pipeline.open_results("both", group).reindex_like(old)
        assert (merged[added] == -1).all()  # older cells stay unjudged
        xr.testing.assert_equal(merged[list(old)], old)
    assert contents("old") == before


def test_other_physics_and_conflicts_are_refused(cli):
    def refused(*inputs):
        status, _, err = cli("merge", *inputs, "-o", "both")
        assert (status, Path("both").exists()) == (2, False)
        return err

    run("output=a")
    run("output=b", "seed=1")
    assert "seed: 0 in a, 1 in b" in refused("a", "b")
    assert "holds no results.zarr" in refused("a", "nowhere")
    assert "both an input and the output" in cli("merge", "a", "-o", "./a").err
    shutil.copytree("a", "c")
    zarr.open_array("c/results.zarr/rate")[0] *= 1.01
    assert "rewritten by another program" in refused("a", "c")
    shutil.rmtree("c/results.zarr/status/journal")
    assert "conflicting values at method=sere" in refused("a", "c")
    run("output=d", "sweep.fading_samples=2", "methods=monte_carlo")
    for name in ("rate", "sample_rate"):
        zarr.open_array(f"d/results.zarr/{name}")[...] *= 1.01
    shutil.rmtree("d/results.zarr/status/journal")
    assert "conflicting values at method=monte_carlo" in refused("a", "d")


@pytest.mark.slow
def test_a_merge_resumes_after_a_kill():
    kind = DATASET[:2]
    whole = run(*kind)
    for i in (1, 2):
        run(*kind, f"shard={i}/2", f"output={i}")
    for steps in itertools.count(1, 23):
        shutil.rmtree("both", ignore_errors=True)
        with dying_after(steps):
            pipeline.merge(["1", "2"], "both")
            break
        assert_same_rates(pipeline.merge(["2", "1"], "both"), whole)
        xr.testing.assert_equal(*(pipeline.open_results(name, "users") for name in ("both", "out")))
    assert steps > 100


def test_a_dataset_with_powers_does_not_join_one_without_them():
    dataset = ["users=all", "store.per_user=true"]
    run(*dataset, "output=bare")
    run(*dataset, "sweep.precoder=[rzf,mmse]", "output=full")
    with pytest.raises(pipeline.InputError, match="store.powers: False in bare, True in full"):
        pipeline.merge(["bare", "full"], "both")
