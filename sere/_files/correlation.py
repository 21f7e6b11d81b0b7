"""The user's own correlation matrices, from a file of arrays."""

import numpy as np

from sere._files.arrays import SUFFIXES, Arrays, arrays_of, require_array
from sere._files.axes import arranged, checked_correlation_axes, fitting_shape
from sere._files.sources import Source
from sere._nodes.deployment import Deployment
from sere._propagation.correlation import Given, check_size
from sere._types import Array, Indices

_USUAL_AXES = "user,station,antenna,antenna"
_ROUNDING = 1e-4  # of a trace that is meant to be the count of antennas


def read_correlation(source: Source, variable: str | None, axes: str | None) -> Array:
    """(user, station, N, N), at the file's own scale."""
    if source.suffix not in SUFFIXES:
        raise ValueError(f"{source}: correlation matrices must be in one of {', '.join(SUFFIXES)}")
    stated = _USUAL_AXES if axes is None else checked_correlation_axes("correlation_axes", axes)
    with arrays_of(source) as arrays:
        values = np.asarray(arrays.load(_pick(source, arrays, variable, stated.count(",") + 1)))
    names = stated.replace("antenna", "row", 1).replace("antenna", "column")
    matrices = arranged(
        source, "correlation_axes", values, names, ("user", "station", "row", "column")
    )
    if matrices.shape[2] != matrices.shape[3]:
        raise ValueError(
            f"{source}: the shape {values.shape} has no square matrices with the axes {stated}; "
            "for the book's R(N, N, L, K), set correlation_axes to antenna,antenna,station,user"
        )
    try:
        check_size(*matrices.shape[:3])
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    return matrices


def _pick(source: Source, arrays: Arrays, variable: str | None, count: int) -> str:
    if variable is not None:
        return require_array(source, arrays, "correlation_variable", variable)
    shapes = arrays.shapes
    fitting = [
        one for one in shapes if len(shapes[one]) >= count and fitting_shape(shapes[one], count)
    ]
    if len(fitting) != 1:
        held = ", ".join(f"{name} {shape}".strip() for name, shape in list(shapes.items())[:8])
        raise ValueError(
            f"{source}: correlation needs exactly one array of {count} axes, and the file has "
            f"{held or 'no arrays'}; see correlation_variable and correlation_axes"
        )
    return fitting[0]


def fitted(source: Source, matrices: Array, nodes: Deployment) -> Array:
    if nodes.K is None:
        raise ValueError(f"{source}: correlation matrices need a table of users, or a gain matrix")
    if matrices.shape[:2] == (nodes.K, len(nodes.antennas)) and matrices.dtype.kind in "iufc":
        matrices = _normalized(matrices, nodes.antennas)
    try:
        return Given(matrices, nodes.K, nodes.antennas).whole()
    except ValueError as error:
        raise ValueError(f"{source}: {error}; is correlation_axes right?") from None


def _normalized(matrices: Array, antennas: Indices) -> Array:
    """Files often have the gain in each matrix. Here the gain comes from elsewhere."""
    scale = np.trace(matrices, axis1=2, axis2=3).real / antennas
    scale[(np.abs(scale - 1) <= _ROUNDING) | ~np.isfinite(scale) | (scale <= 0)] = 1
    N = matrices.shape[-1]
    identity = np.eye(N) * (np.arange(N) < antennas[:, None, None])
    has_no_path = ~matrices.any(axis=(2, 3), keepdims=True)
    return np.where(has_no_path, identity, matrices / scale[..., None, None])
