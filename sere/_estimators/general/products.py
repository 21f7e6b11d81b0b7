"""Which code multiplies a transmitter's matrices: kernels for small ones, and BLAS for large."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sere._estimators.general import grouped, large_arrays, matrix_kernels, matrix_passes
from sere._model.spatial import FEWEST_FOR_BLAS, Spatial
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
    is_real: bool = False
    """Whether they take matrices in `real_basis` alone."""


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


def _by_blas(is_real: bool) -> Products:
    blas = large_arrays.Blas(is_real)
    return Products(
        large_arrays.stacked,
        large_arrays.ungrouped,
        blas.pair_rows,
        blas.squares,
        blas.by_factors,
        blas.congruent,
        blas.to_modes,
        blas.mode_squares,
        blas.equations,
        is_real,
    )


def products_for(spatial: Spatial) -> Products:
    is_large = spatial.N >= FEWEST_FOR_BLAS and spatial.mean is None
    return _by_blas(spatial.is_toeplitz) if is_large else _SMALL
