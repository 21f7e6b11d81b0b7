"""What a function of the user's may ask about the cell in which it is called."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sere._model import radios
from sere._model.channel_statistics import ChannelLaw, ChannelStatistics, Training, estimate_gains
from sere._model.model import Model
from sere._network import Network
from sere._network.parts import realization_of, seed_of
from sere._own import OwnFunction
from sere._types import Array, Indices, Vector


class Context:
    """What SERE passes to a function of yours that has the parameter `context`.

    What is not known when the function is called is None: the pilots while they are assigned, and
    the serving until it is chosen.

    Attributes:
        noise_w: the noise power in watts, however it was given.
        realization: the network's number in a sweep, and otherwise None.
        seed: the network's. A sweep draws the cell's fading from it too.
    """

    def __init__(
        self,
        net: Network,
        model: Model,
        key: str,
        pilot: Indices | None = None,
        serving: Array | Callable[[], Array] | None = None,
    ) -> None:
        self._net, self._model, self._key = net, model, key
        self._pilot, self._given_serving = pilot, serving
        self.noise_w, self.realization, self.seed = model.noise, realization_of(net), seed_of(net)

    @property
    def pilot(self) -> Indices | None:
        """Each user's pilot; under perfect knowledge, one of its own."""
        return _copy(self._pilot)  # type: ignore[no-any-return]

    @property
    def serving(self) -> Array | None:
        """(user, station): whether that station serves that user."""
        return _copy(self._serving)  # type: ignore[no-any-return]

    @cached_property
    def _serving(self) -> Array | None:
        """In a large network the matrix is huge, and made only on request."""
        return self._given_serving() if callable(self._given_serving) else self._given_serving

    @property
    def estimate_gain(self) -> Vector | None:
        """(user, station): the mean power of the channel's estimate at one antenna, often γ.

        It is a linear gain, like `net.gains()`, which it equals under perfect knowledge.
        """
        return _copy(self._estimate_gain)  # type: ignore[no-any-return]

    @cached_property
    def _estimate_gain(self) -> Vector | None:
        if self._pilot is None:
            return None
        net, pilots = self._net, self._model.pilots
        if pilots is None:
            return net.gains()
        law = ChannelLaw.of(net, net.gains() / self.noise_w, pilots)
        training = Training.of(pilots, radios.station_noise(net, self._model).pilots)
        statistics = ChannelStatistics.of(law, self._pilot, training, np.ones(net.K))
        return self.noise_w * estimate_gains(statistics)

    @property
    def model(self) -> dict[str, Any]:
        """The cell's keywords, as in `sere.estimate(net, **context.model)`.

        So that it does not call itself, your function is replaced by a built-in rule: the pilots
        "book", the serving "subnetwork", the allocation "equal", or the precoder "rzf".
        """
        return {name: _copy(value) for name, value in self._keywords.items()}

    @cached_property
    def _keywords(self) -> dict[str, Any]:
        changes = self._stand_ins()
        return (replace(self._model, **changes) if changes else self._model).keywords()

    def _stand_ins(self) -> dict[str, Any]:
        """Also for functions that have been called already, whose results are known."""
        model, changes = self._model, dict[str, Any]()
        if model.pilots and isinstance(model.pilots.assignment, OwnFunction):
            changes["pilots"] = replace(model.pilots, assignment=self._pilot)
        if isinstance(model.serving, OwnFunction) and self._key != "pilots.assignment":
            changes["serving"] = "subnetwork" if self._serving is None else self._serving
        if self._key == "precoder":
            changes |= {"precoder": "rzf", "normalization": "mean"}
        if self._key == "allocation":
            changes["allocation"] = "equal"
        elif self._key == "precoder" or (self._key == "serving" and not model.precoder_sets_power):
            changes["allocation"] = model.power_rule  # or "auto" might now be another
        return changes


def _copy(value: Any) -> Any:
    """So that nothing that a function does reaches other cells."""
    return value.copy() if isinstance(value, np.ndarray) else value
