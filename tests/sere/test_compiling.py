"""Our shortcuts through Numba's compiler give what Python gives, and keep its memory in order."""

import gc
import weakref

import numpy as np
import pytest

from sere._numerics.jit import exact_kernel, maximum, summed


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    """Ours is renewed when the package changes, and not when this file does."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))


def loops(start, stop, step):
    total = 0
    for i in range(stop):
        for j in range(start, i):
            total += i * j
    for i in range(start, stop, step):
        total += 1000 * i
    last = -7
    for last in range(start, stop):  # noqa: B007
        pass
    return total, last


def indexing(cube, i, j, strided, narrow):
    cube[i, j, -1] = 2.5
    cube[np.uint64(1), j, 0] += cube[-1, i, j]
    row = cube[i, j]
    row[narrow] = strided[i, j]
    return cube[i, j, -1] + row[-2]


def allocations(rows, like):
    spoiled = np.empty((rows, 3), like.dtype)
    spoiled[:] = 9
    return (
        np.zeros((rows, 3), like.dtype),
        np.zeros(rows, np.bool_),
        np.ones(rows),
        np.ones((2, rows), np.complex128),
        np.full(rows, -1),
        np.full((rows, 2), 0.5),
        np.full(rows, 3, np.float32),
    )


def views(given, other, picks, swaps):
    row, pair = given[0], (given[1], other[1:])
    own = np.ones(4)
    either = row
    for _ in range(swaps):
        either = own[1:]
        own = np.full(4, either[0] + 1)
    return row, pair, either, other[picks]


def test_loops_count_as_pythons_do():
    compiled = exact_kernel(loops)
    for bounds in [(0, 0, 1), (2, 9, 3), (5, 2, 1), (5, 2, -1), (-4, 3, 2), (-2, -6, 1)]:
        assert compiled(*bounds) == loops(*bounds)
    with pytest.raises(ValueError, match="zero"):
        compiled(0, 3, 0)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_indices_mean_what_numpys_do(dtype):
    compiled, strided = exact_kernel(indexing), np.arange(40.0).reshape(5, 8)[:, ::2]
    for i, j in [(0, 0), (1, 2), (-1, -3), (-2, 1)]:
        ours, theirs = (np.arange(24).reshape(2, 3, 4).astype(dtype) for _ in range(2))
        rest = i, j, strided, np.int32(-3)
        assert compiled(ours, *rest) == indexing(theirs, *rest)
        np.testing.assert_array_equal(ours, theirs)


def test_new_arrays_are_numpys():
    compiled, like = exact_kernel(allocations), np.ones(1, np.float32)
    for rows in (0, 5):
        for ours, theirs in zip(compiled(rows, like), allocations(rows, like), strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)
    with pytest.raises(ValueError, match="negative"):
        compiled(-1, like)


@pytest.mark.parametrize("swaps", [0, 3])
def test_views_keep_their_arrays_alive_and_no_longer(swaps):
    given, other, picks = np.ones((2, 3)), np.arange(5.0), np.array([4, 0])
    got, expected = (one(given, other, picks, swaps) for one in (exact_kernel(views), views))
    np.testing.assert_equal(got, expected)
    alive = [weakref.ref(given), weakref.ref(other)]
    del given, other, expected
    gc.collect()
    assert all(one() is not None for one in alive)
    del got
    gc.collect()
    assert all(one() is None for one in alive)


@pytest.mark.parametrize("collects", [True, False])
def test_compiling_leaves_the_collector_as_it_was(collects):
    (gc.enable if collects else gc.disable)()
    try:
        assert exact_kernel(lambda: 1)() == 1
        assert gc.isenabled() == collects
    finally:
        gc.enable()


@pytest.mark.parametrize("values", [[3.0], [-2.0, -1.0, -5.0], [1.0, np.nan, 4.0], [1.0, np.inf]])
def test_the_maximum_and_the_sum_are_numpys(values):
    values = np.array(values)
    np.testing.assert_equal([maximum(values), summed(values)], [values.max(), values.sum()])
