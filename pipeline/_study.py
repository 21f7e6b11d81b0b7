"""A configuration with its inputs loaded: all that it takes to make any cell's network."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sere import Network
from sere._files.reading import Deployment
from sere._types import PathLoss, Positions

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
        return deployment.network(M, seed, self.pathloss, settings.shadowing_db)

    def antennas_and_stations(self, beta: Any, K: Any) -> tuple[Any, Any]:
        """The counts in a cell's network; `beta` and `K` may be arrays."""
        if self.deployment is not None:
            return self.deployment.antennas.sum(), len(self.deployment.antennas)
        antennas = np.rint(np.multiply(beta, K))
        return antennas, np.ceil(antennas / (self.config.network.antennas or 1))

    @property
    def has_positions(self) -> bool:
        return self.deployment is None or self.deployment.stations_m is not None


def drop_users(stations_m: Positions, K: int, seed: int) -> Positions:
    """K points uniform over the stations' convex hull, which is cut into a fan of triangles."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        corners = stations_m[ConvexHull(stations_m).vertices]
    except QhullError:
        raise ValueError(
            "the stations span no area to drop users over; give network.users"
        ) from None
    corners = np.roll(corners, -np.lexsort(corners.T)[0], axis=0)  # Qhull may start anywhere
    first, second = corners[1:-1] - corners[0], corners[2:] - corners[0]
    areas = np.cumsum(np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]))
    draws = np.random.Generator(np.random.PCG64(seed)).random((K, 3))
    triangle, along = np.searchsorted(areas, draws[:, 0] * areas[-1]), draws[:, 1:]
    along = np.where(along.sum(axis=1, keepdims=True) > 1, 1 - along, along)
    return np.asarray(corners[0] + along[:, :1] * first[triangle] + along[:, 1:] * second[triangle])
