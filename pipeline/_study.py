"""A configuration with its inputs loaded: all that it takes to make any cell's network."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sere import Network
from sere._internal import Deployment, PathLoss, assemble, drop_users

if TYPE_CHECKING:
    from pipeline._config.schema import Config

STREAM_VERSION = 1
"""Raise this whenever a cell's random numbers change: seeds, drops, K-means, shadowing, fading."""


def cell_seed(seed: int, *, beta: float, K: int, realization: int) -> int:
    """The seed that a sweep with this root seed gives to `Network.random` and to `simulate`.

    It leaves out M, precoder and SNR, which therefore share one drop and one fading draw.
    """
    text = f"{int(seed)} {float(beta).hex()} {int(K)} {int(realization)}"
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


@dataclass(frozen=True)
class Study:
    config: Config
    pathloss: PathLoss | None
    deployment: Deployment | None

    def seed(self, beta: float, K: int, realization: int) -> int:
        return cell_seed(self.config.seed, beta=beta, K=K, realization=realization)

    def noise_w(self, snr_db: float) -> float:
        return float(self.config.power_w * 10 ** (-snr_db / 10))

    def network(self, M: int, beta: float, K: int, realization: int) -> Network:
        seed, settings = self.seed(beta, K, realization), self.config.network
        if settings.kind == "random":
            options = settings.model_dump(exclude={"kind"})
            return Network.random(M, beta, K, seed, pathloss=self.pathloss, **options)
        deployment = self.deployment
        assert deployment is not None
        if deployment.K is None:
            assert deployment.stations_m is not None
            deployment = replace(deployment, users_m=drop_users(deployment.stations_m, K, seed))
        return assemble(deployment, M, seed, self.pathloss, settings.shadowing_db)

    def antennas_and_stations(self, beta: Any, K: Any) -> tuple[Any, Any]:
        """The counts in a cell's network; `beta` and `K` may be arrays."""
        if self.deployment is not None:
            return self.deployment.antennas.sum(), len(self.deployment.antennas)
        antennas = np.rint(np.multiply(beta, K))
        return antennas, np.ceil(antennas / (self.config.network.antennas or 1))

    @property
    def has_positions(self) -> bool:
        return self.deployment is None or self.deployment.stations_m is not None
