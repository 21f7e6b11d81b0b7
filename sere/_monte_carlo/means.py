"""Running means over fading samples."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from sere._numerics.jit import exact_kernel
from sere._types import Vector


@dataclass
class RunningMeans:
    """Running means, updated one sample at a time so that a split run gives the same bits."""

    mean: Vector
    """(4, user): rate, signal, intra and inter."""
    stderr: Vector
    """Of each user's rate. A store keeps this, so Welford's sum goes on from it."""
    count: int = 0
    sent: Vector | None = None
    """The wanted users' watts and then all stations', where the samples give them."""
    sample_rate: list[float] = field(default_factory=list)
    seconds: float = 0.0
    user_rates: list[Vector] | None = None
    """If it is a list, it gains each batch's rates by (sample, user)."""

    @classmethod
    def empty(cls, users: int) -> Self:
        return cls(np.zeros((4, users)), np.full(users, np.nan))

    @property
    def watts(self) -> tuple[Vector, Vector]:
        """`sent`, as the users' and the stations'."""
        assert self.sent is not None
        return self.sent[: len(self.stderr)], self.sent[len(self.stderr) :]

    def add(self, samples: Vector, sent: Vector | None = None) -> None:
        for count, watts in enumerate(() if sent is None else sent, self.count + 1):
            self.sent = watts if self.sent is None else self.sent + (watts - self.sent) / count
        _welford(samples, self.count, self.mean, self.stderr)
        self.count += len(samples)
        if self.user_rates is not None:
            self.user_rates.append(samples[:, 0].copy())
        if len(self.stderr):
            self.sample_rate += np.ascontiguousarray(samples[:, 0]).mean(axis=1).tolist()
        else:
            self.sample_rate += [np.nan] * len(samples)


@exact_kernel
def _welford(samples: Vector, count: int, mean: Vector, stderr: Vector) -> None:
    for s in range(len(samples)):
        n = count + s + 1.0
        for k in range(len(stderr)):
            deviation = samples[s, 0, k] - mean[0, k]
            for row in range(len(mean)):
                mean[row, k] += (samples[s, row, k] - mean[row, k]) / n
            if n > 1:
                scatter = stderr[k] ** 2 * (n - 1) * (n - 2) if n > 2 else 0.0
                scatter += deviation * (samples[s, 0, k] - mean[0, k])
                stderr[k] = np.sqrt(scatter / (n * (n - 1)))
