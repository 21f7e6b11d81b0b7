"""Which code multiplies a transmitter's matrices: kernels for small ones, and BLAS for large."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sere._estimators.general import grouped, large_arrays, matrix_kernels, matrix_passes
from sere._model.channel_statistics import Spatial
from sere._numerics import hermitian
from sere._types import Array, Vector


class Products(NamedTuple):
    """Each is described with its kernel. A stack goes only to the `Products` that made it."""

    stacked: Callable[..., Vector]
    ungrouped: Callable[..., Array]
    pair_rows: Callable[..., Vector]
    squares: Callable[..., Vector]
    by_factors: Callable[..., Vector]
    congruent: Callable[..., Vector]
    to_modes: Callable[..., Vector]
    mode_squares: Callable[..., Vector]
    equations: Callable[..., tuple[Any, ...]]


_SMALL = Products(
    grouped.grouped,
    grouped.ungrouped,
    matrix_passes.pair_rows,
    grouped.squares,
    matrix_kernels.by_factors,
    matrix_kernels.congruent,
    matrix_kernels.to_modes,
    matrix_kernels.squares,
    matrix_kernels.equations,
)


_LARGE = Products(
    large_arrays.stacked,
    large_arrays.ungrouped,
    large_arrays.pair_rows,
    large_arrays.squares,
    large_arrays.by_factors,
    large_arrays.congruent,
    large_arrays.to_modes,
    large_arrays.mode_squares,
    large_arrays.equations,
)


def products_for(spatial: Spatial) -> Products:
    is_large = spatial.N >= hermitian.FEWEST_FOR_BLAS and spatial.mean is None
    return _LARGE if is_large else _SMALL
