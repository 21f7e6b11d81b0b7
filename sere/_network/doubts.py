"""How a network may not be what the user meant."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sere._errors import AccuracyWarning, warn
from sere._network.parts import fading_of, parts_of
from sere._nodes.deployment import (
    Deployment,
)
from sere._nodes.realism import doubts_about, doubts_about_the_noise, some_gains, typical_db
from sere._propagation.gains import ModelGains
from sere._propagation.own_channels import OwnChannels

if TYPE_CHECKING:
    from sere._network.network import Network


def range_doubts(net: Network) -> list[str]:
    """How the network lies outside the range of its path-loss model, where that has one."""
    gains = parts_of(net)[0]
    return gains.range_doubts() if isinstance(gains, ModelGains) else []


def file_doubts(files: Deployment, net: Network, noise_w: float) -> list[str]:
    """How a network that was made of these files cannot be a real one."""
    return doubts_about(files, parts_of(net)[0], noise_w)


def noise_doubts(net: Network, noise_w: float) -> list[str]:
    """How the noise does not suit the user's own files or channels."""
    has_own_channels = isinstance(fading_of(net), OwnChannels)
    if not (has_own_channels or net.notes):
        return []
    return doubts_about_the_noise(_typical_db(net), noise_w, has_own_channels)


def note_of_gains(net: Network) -> str:
    return f"a typical user's strongest gain is {_typical_db(net):.0f} dB"


def _typical_db(net: Network) -> float:
    return typical_db(some_gains(parts_of(net)[0], net.K, len(net.antennas)))


def warned(net: Network) -> Network:
    for doubt in range_doubts(net):
        warn(doubt, AccuracyWarning)
    return net
