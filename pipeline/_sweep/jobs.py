"""What travels between the driver and the workers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pipeline._axes import Point
from pipeline._config.schema import MONTE_CARLO
from pipeline._store.format.layout import Status
from pipeline._types import Array

Setting = int
"""A place in `Study.settings`."""


class Job(NamedTuple):
    """Work on one network, named by its coordinates; the worker makes the network itself."""

    network: Point
    estimates: tuple[tuple[str, Setting], ...] = ()
    simulations: tuple[Setting, ...] = ()
    samples: range = range(0)
    tallies: tuple[Any, ...] = ()
    """Per simulation, the per-user means to go on from."""

    def cells(self) -> Iterator[tuple[str, Setting]]:
        yield from self.estimates
        yield from ((MONTE_CARLO, setting) for setting in self.simulations)

    def by_method(self) -> list["Job"]:
        methods = dict.fromkeys(method for method, _ in self.estimates)
        jobs = [
            Job(self.network, tuple(cell for cell in self.estimates if cell[0] == method))
            for method in methods
        ]
        return jobs + [self._replace(estimates=())] * bool(self.simulations)


class CellResult(NamedTuple):
    method: str
    setting: Setting
    status: Status
    reason: str | None = None
    rates: Array | None = None
    """One mean rate, or for Monte Carlo one per sample of the job, unless it gives `stderr`."""
    seconds: float = 0.0
    arrays: dict[str, Array] | None = None
    """Per-user and per-subnetwork values, by their path in the store."""
    stderr: float | None = None
    """Of a Monte Carlo rate that is no mean of independent samples."""


class JobResult(NamedTuple):
    cells: list[CellResult]
    arrays: dict[str, Array]
    """The network's own values, by their path in the store."""
    seconds: float

    @classmethod
    def stopped(cls, job: Job, status: Status, reason: str) -> "JobResult":
        return cls([CellResult(*cell, status, reason) for cell in job.cells()], {}, 0.0)
