"""Sums over realizations, a piece of a Dataset at a time, so that memory stays bounded."""

import itertools
from collections.abc import Callable, Collection, Iterator

import numpy as np
import xarray as xr
from dask.local import get_sync

from pipeline._axes import REALIZATION

MOST_LOADED_CELLS = 2**21
_CELLS_AT_ONCE = 2**19  # so that their records stay cached from one variable to the next

Terms = Callable[[xr.Dataset, xr.Dataset], dict[str, xr.DataArray]]
"""Takes a piece, and its part of any earlier sums."""


def loaded(ds: xr.Dataset) -> xr.Dataset:
    # Here, whatever client is the default: its workers may not see the store. By name, Dask would
    # import `distributed` to look for one.
    with np.errstate(all="ignore"):
        return ds.compute(scheduler=get_sync)


def pieces(ds: xr.Dataset, whole: Collection[str]) -> Iterator[dict[str, slice]]:
    """Runs of chunks, which span the dimensions `whole`."""
    first = next(iter(ds.data_vars.values()))
    chunks = {str(dim): first.chunksizes.get(dim, (size,)) for dim, size in first.sizes.items()}
    steps = {dim: ds.sizes[dim] if dim in whole else max(sizes) for dim, sizes in chunks.items()}
    room = max(_CELLS_AT_ONCE // max(int(np.prod([*steps.values()])), 1), 1)
    spans = {}
    for dim in reversed([dim for dim in chunks if dim not in whole]):
        edges, count = np.cumsum([0, *chunks[dim]]).tolist(), min(room, len(chunks[dim]))
        starts = edges[:-1:count]
        spans[dim] = list(map(slice, starts, [*starts[1:], edges[-1]]))
        room //= count
    for chosen in itertools.product(*spans.values()):
        yield dict(zip(spans, chosen, strict=True))


def summed(
    ds: xr.Dataset, terms: Terms, whole: Collection[str] = (), known: xr.Dataset | None = None
) -> xr.Dataset:
    """Each of `terms` of the Dataset, summed over realizations. A non-finite one is never skipped.

    Args:
        whole: the dimensions across which `terms` compares. It must leave the others as they are.
        known: earlier sums that `terms` needs, such as the mean for a variance.
    """
    totals: dict[str, xr.Variable] = {}
    for piece in pieces(ds, whole):
        part = loaded(ds.isel(piece)).drop_vars(REALIZATION, errors="ignore")
        spans = {dim: span for dim, span in piece.items() if dim != REALIZATION}
        earlier = xr.Dataset() if known is None else known.isel(spans)
        with np.errstate(all="ignore"):
            sums = xr.Dataset(terms(part, earlier)).sum(REALIZATION, skipna=False)
            for name, values in sums.data_vars.items():
                if name not in totals:
                    shape = [ds.sizes[d] if d in spans else n for d, n in values.sizes.items()]
                    totals[str(name)] = xr.Variable(values.dims, np.zeros(shape, values.dtype))
                totals[str(name)][spans] += values.variable
    return xr.Dataset(totals, dict(sums.coords) | {dim: ds[dim] for dim in spans})
