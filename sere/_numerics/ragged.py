"""Rows of differing lengths, in the two arrays that kernels take."""

from typing import NamedTuple

import numpy as np

from sere._types import Indices


class Ragged(NamedTuple):
    values: Indices
    starts: Indices
    """Where each row begins, and where the last ends."""

    @classmethod
    def of(cls, rows: Indices, values: Indices, count: int) -> "Ragged":
        """From each value's row, which must ascend."""
        return cls(np.ascontiguousarray(values), rows.searchsorted(np.arange(count + 1)))

    def span(self, row: int) -> slice:
        return slice(self.starts.item(row), self.starts.item(row + 1))

    def row(self, row: int) -> Indices:
        return self.values[self.span(row)]

    def rows(self) -> Indices:
        """Each value's row."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
