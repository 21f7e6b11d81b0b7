"""Checksums of rows. A cell's record holds them, so a changed row is noticed."""

from functools import cache

import numpy as np

from pipeline._store.layout import VARIABLES
from pipeline._types import Array

_VALUES_AT_ONCE = 2**22


@cache
def _weights(size: int, stream: int) -> Array:
    """Odd multipliers, one per place: SplitMix64's mixing, which no library update can change."""
    bits = (np.arange(1, size + 1, dtype=np.uint64) + np.uint64(stream << 40)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits ^ (bits >> np.uint64(31))) | np.uint64(1)


def is_blank(path: str, values: Array) -> Array:
    return np.asarray(
        np.isnan(values) if values.dtype.kind == "f" else values == VARIABLES[path].fill
    )


def _row_sums(path: str, values: Array) -> Array:
    bits = values.view(f"u{values.itemsize}").astype(np.uint64)
    bits ^= bits >> np.uint64(29)
    bits += np.uint64(1)
    bits[is_blank(path, values)] = 0
    return np.asarray(bits @ _weights(values.shape[-1], 0))


def fingerprint(path: str, values: Array) -> Array:
    """32 bits for each row along the variable's inner dimensions. Blanks count for nothing."""
    if len(VARIABLES[path].inner) == 1:
        sums = _row_sums(path, values)
    else:
        parts = np.array_split(values, -(-values.size // _VALUES_AT_ONCE) or 1, axis=-2)
        rows = np.concatenate([_row_sums(path, part) for part in parts], axis=-1)
        sums = np.asarray(rows @ _weights(values.shape[-2], 1))
    if len(VARIABLES[path].inner) == 3:
        sums = np.asarray(sums @ _weights(values.shape[-3], 2))
    return (sums >> np.uint64(32)).astype(np.uint32)
