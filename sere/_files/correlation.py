"""The user's own correlation matrices, from a file of arrays."""

import numpy as np

from sere._files.arrays import SUFFIXES, arrays_of
from sere._files.sources import Source
from sere._nodes.deployment import Deployment
from sere._propagation.correlation import Given, check_size
from sere._types import Array


def read_correlation(source: Source) -> Array:
    """The file's one array with four dimensions."""
    if source.suffix not in SUFFIXES:
        raise ValueError(f"{source}: correlation matrices must be in one of {', '.join(SUFFIXES)}")
    with arrays_of(source) as (shapes, load):
        if len(names := [name for name, shape in shapes.items() if len(shape) == 4]) != 1:
            held = ", ".join(f"{name} {shape}".strip() for name, shape in list(shapes.items())[:8])
            raise ValueError(
                f"{source}: correlation needs exactly one array of shape (user, station, N, N), "
                f"and the file has {held or 'no arrays'}"
            )
        shape = shapes[names[0]]
        if shape[2] != shape[3]:
            raise ValueError(
                f"{source}: correlation must have the shape (user, station, N, N), not {shape}; "
                "for the book's R(N, N, L, K), save permute(R, [4 3 1 2]) over the gains"
            )
        try:
            check_size(*shape[:3])
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None
        return np.asarray(load(names[0]))


def fitted(source: Source, matrices: Array, nodes: Deployment) -> Array:
    if nodes.K is None:
        raise ValueError(f"{source}: correlation matrices need a table of users, or a gain matrix")
    try:
        return Given(matrices, nodes.K, nodes.antennas).whole()
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
