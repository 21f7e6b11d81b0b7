"""Which kernels a study needs, and compiling them by rating small networks of the same kinds.

What only a few cells need, such as a fallback to double precision, is compiled when it is met.
"""

import itertools
import warnings
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from sere._methods import METHODS
from sere._methods.case import Case
from sere._model.model import Model
from sere._model.pilots import Pilots
from sere._model.support import Features
from sere._network import Network
from sere._own import OwnFunction
from sere._partition.search import Search
from sere._propagation.correlation import LocalScattering
from sere._propagation.rician import Rician


class _Kind(NamedTuple):
    """The keywords by which general models differ in their kernels."""

    link: str = "downlink"
    processing: str = "central"
    bound: str = "ergodic"
    allocation: str = "equal"
    precoder: str = "rzf"

    @classmethod
    def of(cls, model: Model) -> "_Kind":
        searches = model.searches and not model.has_own_rule
        precoder = f"{__name__}.matched" if isinstance(model.precoder, OwnFunction) else "rzf"
        allocation = "sum_rate" if searches else "equal"
        return cls(model.link, model.processing, model.bound, allocation, precoder)


def matched(net: Network, estimates: Any, rng: Any) -> Any:
    return estimates


class Kernels(NamedTuple):
    methods: tuple[str, ...]
    precisions: tuple[str, ...]
    has_the_papers_gains: bool
    kinds: tuple[_Kind, ...] = ()
    correlated_antennas: tuple[int, ...] = ()
    antennas_in_sight: tuple[int, ...] = ()
    """Under Rician fading."""
    searches: bool = False

    @classmethod
    def of(
        cls,
        methods: Iterable[str],
        models: Collection[Model],
        *,
        is_general: bool,
        channel: Features,
        antennas: Iterable[int],
        has_the_papers_gains: bool,
        searches: bool,
    ) -> "Kernels":
        """`antennas` are the counts that the largest station may have."""
        return cls(
            tuple(sorted(methods)),
            tuple(sorted({model.precision for model in models})),
            has_the_papers_gains,
            tuple(sorted({_Kind.of(model) for model in models if is_general})),
            tuple(sorted(antennas)) if set(channel) == {"correlation"} else (),
            tuple(sorted(antennas)) if channel.get("fading") == "Rician" else (),
            searches,
        )

    @classmethod
    def usual(cls) -> list["Kernels"]:
        """With 2 and 4 correlated antennas, and 1 and 4 in sight; each count has its kernels."""
        papers = cls(tuple(METHODS), ("auto", "double"), has_the_papers_gains=True)
        kinds = (
            _Kind(),
            _Kind(link="uplink", processing="local", allocation="sum_rate"),
            _Kind(link="uplink", bound="estimated"),
            _Kind(precoder=f"{__name__}.matched"),
        )
        rest = papers._replace(has_the_papers_gains=False, kinds=kinds, correlated_antennas=(2, 4))
        return [papers, rest._replace(antennas_in_sight=(1, 4), searches=True)]

    def compile(self) -> None:
        nets = [Network.random(2, 4, 40, shadowing_db=0 if self.has_the_papers_gains else 1)] + [
            Network.random(1, N, 4, antennas=N, correlation=LocalScattering())
            for N in self.correlated_antennas
        ]
        nets += [
            Network.random(1, N, 4, antennas=N, rician=Rician()) for N in self.antennas_in_sight
        ]
        if self.searches:
            Network.random(2, 4, 20, clustering=Search())
        models: list[dict[str, Any]] = [{}, {"pilots": Pilots(3)}] if self.kinds else [{}]
        models += [{"pilots": Pilots(3), "serving": 2} | kind._asdict() for kind in self.kinds]
        with warnings.catch_warnings(action="ignore"):
            for net, precision, model in itertools.product(nets, self.precisions, models):
                case = Case.of(net, Model(precision=precision, **model))
                for name in self.methods:
                    METHODS[name].compile(case)
