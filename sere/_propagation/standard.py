"""Standard models, with their own shadowing and line of sight (docs/propagation.md)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from math import log10, sqrt
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sere import _checks
from sere._propagation.geometry import Heights
from sere._propagation.laws import ALL_SIGHT, INDOOR_SIGHT, NO_SIGHT, URBAN_SIGHT, Law, Line
from sere._types import Vector

_LIGHT_M_PER_S = 3e8  # as TR 38.901 has it
HIGH_USER_M = 13


class StandardModel(ABC):
    ranges: ClassVar[dict[str, tuple[float, float]]]
    """Of its fields, within which it was fitted."""

    models_sight: ClassVar[bool] = False
    """Whether it says which links have line of sight."""
    user_height_m: float
    station_height_m: float

    @property
    def heights(self) -> Heights:
        return Heights(self.user_height_m, self.station_height_m)

    @abstractmethod
    def law(self, heights: Heights | None = None) -> Law:
        """By default for its own heights."""

    @abstractmethod
    def distances_m(self) -> tuple[float, float]:
        """The horizontal distances between which it holds."""

    def __call__(self, distance_m: ArrayLike) -> Vector:
        """The gain without shadowing; if states are drawn for each link, its mean over them."""
        law, distance = self.law(), np.asarray(distance_m, dtype=np.float64)
        chance = law.chance_of_sight(distance)

        def gain(far_db: float | None) -> Vector:
            losses = (law.loss_db(distance**2, state, far_db) for state in (False, True))
            seen, hidden = (10 ** (-loss / 10) for loss in losses)
            return np.asarray(chance * seen + (1 - chance) * hidden)

        if not law.raised_db:
            return gain(None)
        usual = law.chance_of_low_surroundings(distance)
        return np.asarray(
            usual * gain(None) + (1 - usual) * np.mean([*map(gain, law.raised_db)], 0)
        )

    def range_doubts(self) -> Iterator[str]:
        for name, (low, high) in self.ranges.items():
            if not low <= (value := getattr(self, name)) <= high:
                span = f"{low:g}" if low == high else f"from {low:g} to {high:g}"
                yield f"{type(self).__name__} holds for {name} {span}, not {value:g}"


def _check_switch(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false, not {value!r}")


@dataclass(frozen=True)
class _ThreeGPP(StandardModel):
    carrier_ghz: float = 3.5
    station_height_m: float = 10.0
    user_height_m: float = 1.5
    line_of_sight: str | bool = "random"
    shadowing: bool = True

    models_sight: ClassVar[bool] = True
    lowest_m: ClassVar[float] = 1.001  # a breakpoint needs heights over the surroundings' 1 m

    def __post_init__(self) -> None:
        _checks.number("carrier_ghz", self.carrier_ghz, 0.01, 1000)
        for name in ("station_height_m", "user_height_m"):
            _checks.number(name, getattr(self, name), self.lowest_m, 1000)
        sight = {True: "always", False: "never"}.get(self.line_of_sight, self.line_of_sight)  # type: ignore[arg-type]
        object.__setattr__(
            self,
            "line_of_sight",
            _checks.choice("line_of_sight", sight, ("random", "always", "never")),
        )
        _check_switch("shadowing", self.shadowing)

    def _law(
        self,
        heights: Heights,
        in_sight: tuple[Line, Line],
        hidden: Line,
        shadowing_db: tuple[float, float],
        sight: int,
        *sight_m: float,
    ) -> Law:
        sight = {"always": ALL_SIGHT, "never": NO_SIGHT}.get(str(self.line_of_sight), sight)
        spreads = shadowing_db if self.shadowing else (0.0, 0.0)
        return Law(
            in_sight,
            hidden,
            heights.rise_m,
            1.0,
            spreads,
            0.0,
            sight,
            (*sight_m, 1.0, 1.0, 1.0)[:5],
        )

    def _urban_lines(
        self, heights: Heights, start_db: float, slope: float, around_m: float = 1.0
    ) -> tuple[Line, Line]:
        """Before the breakpoint and beyond it, where they meet. Heights count over `around_m`."""
        product = (heights.stations_m - around_m) * (heights.users_m - around_m)
        breakpoint_m = 4 * product * self.carrier_ghz * 1e9 / _LIGHT_M_PER_S
        start_db += 20 * log10(self.carrier_ghz)
        squared = breakpoint_m**2 + heights.rise_m**2
        return Line(start_db, slope), Line(start_db - (40 - slope) / 2 * np.log10(squared), 40)

    def distances_m(self) -> tuple[float, float]:
        return 10, 5000


@dataclass(frozen=True)
class UMi(_ThreeGPP):
    """3GPP TR 38.901's urban microcell street canyon, for outdoor users.

    `line_of_sight` is "random" (drawn per link from the network's seed), "always" or "never".
    With `shadowing`, each state has its own: 4 and 7.82 dB. Under `sere.Rician`, only the
    links in sight get a K-factor.
    """

    ranges: ClassVar = {
        "carrier_ghz": (0.5, 100),
        "station_height_m": (10, 10),
        "user_height_m": (1.5, 22.5),
    }

    def law(self, heights: Heights | None = None) -> Law:
        heights = heights or self.heights
        start = 22.4 + 21.3 * log10(self.carrier_ghz) - 0.3 * (heights.users_m - 1.5)
        lines = self._urban_lines(heights, 32.4, 21), Line(start, 35.3)
        return self._law(heights, *lines, (4, 7.82), URBAN_SIGHT, 18, 36)


@dataclass(frozen=True)
class UMa(_ThreeGPP):
    """3GPP TR 38.901's urban macrocell. As `UMi`, with 4 and 6 dB of shadowing.

    Users above 13 m more often have line of sight, and each of their links may pass over
    surroundings of 12 m or more, which bring its breakpoint nearer.
    """

    station_height_m: float = 25.0

    ranges: ClassVar = UMi.ranges | {"station_height_m": (25, 25)}

    def law(self, heights: Heights | None = None) -> Law:
        heights = heights or self.heights
        start = 13.54 + 20 * log10(self.carrier_ghz) - 0.6 * (heights.users_m - 1.5)
        lines = self._urban_lines(heights, 28, 22), Line(start, 39.08)
        law = self._law(heights, *lines, (4, 6), URBAN_SIGHT, 18, 63)
        if np.max(heights.users_m) <= HIGH_USER_M:
            return law
        # Table 7.4.2-1, and note 1 of Table 7.4.1-1: 12 m, 15 m and so on, to 1.5 m under the user.
        highest = np.minimum(*heights) - 1.5

        def raised_db(around_m: int) -> Any:
            with np.errstate(divide="ignore"):  # only on links that are then left out
                far = self._urban_lines(heights, 28, 22, around_m)[1]
            return np.where(around_m <= highest, far.at_one_metre_db, np.nan)

        return law._replace(
            los_height_factor=(np.maximum(heights.users_m - HIGH_USER_M, 0) / 10) ** 1.5,
            raised_db=tuple(map(raised_db, range(12, int(highest.max()) + 1, 3))),
        )


@dataclass(frozen=True)
class IndoorOffice(_ThreeGPP):
    """3GPP TR 38.901's indoor office, "open" or "mixed". As `UMi`, with 3 and 8.03 dB."""

    station_height_m: float = 3.0
    user_height_m: float = 1.0
    office: str = "open"

    lowest_m: ClassVar[float] = 0.0
    ranges: ClassVar = {"carrier_ghz": (0.5, 100)}
    _SIGHT_M: ClassVar = {"open": (5, 70.8, 49, 0.54, 211.7), "mixed": (1.2, 4.7, 6.5, 0.32, 32.6)}

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "office", _checks.choice("office", self.office, self._SIGHT_M))

    def law(self, heights: Heights | None = None) -> Law:
        seen = Line(32.4 + 20 * log10(self.carrier_ghz), 17.3)
        hidden = Line(17.3 + 24.9 * log10(self.carrier_ghz), 38.3)
        sight = INDOOR_SIGHT, *self._SIGHT_M[self.office]
        return self._law(heights or self.heights, (seen, seen), hidden, (3, 8.03), *sight)

    def distances_m(self) -> tuple[float, float]:
        squared = (self.station_height_m - self.user_height_m) ** 2
        return sqrt(max(1 - squared, 0)), sqrt(max(150**2 - squared, 0))


@dataclass(frozen=True)
class CostHata(StandardModel):
    """The three-slope COST-Hata model of Ngo, Ashikhmin, Yang, Larsson and Marzetta (2017).

    With `shadowing`, links longer than d1 have 8 dB of it.
    """

    carrier_mhz: float = 1900.0
    station_height_m: float = 15.0
    user_height_m: float = 1.65
    d0_m: float = 10.0
    d1_m: float = 50.0
    shadowing: bool = True

    ranges: ClassVar = {"carrier_mhz": (1500, 2000), "user_height_m": (1, 10)}

    def __post_init__(self) -> None:
        _checks.number("carrier_mhz", self.carrier_mhz, 10, 1e6)
        _checks.number("station_height_m", self.station_height_m, 0.1, 1000)
        _checks.number("user_height_m", self.user_height_m, 0, 100)
        _checks.number("d0_m", self.d0_m, 1e-3, 1e6)
        _checks.number("d1_m", self.d1_m, self.d0_m, 1e6)
        _check_switch("shadowing", self.shadowing)

    def law(self, heights: Heights | None = None) -> Law:
        f, (users_m, stations_m) = log10(self.carrier_mhz), heights or self.heights
        at_one_km = 46.3 + 33.9 * f - 13.82 * np.log10(stations_m)
        at_one_km = at_one_km + (1.56 * f - 0.8 - (1.1 * f - 0.7) * users_m)
        far, near = Line(at_one_km - 105, 35), Line(at_one_km - 105 + 15 * log10(self.d1_m), 20)
        spread = 8.0 * self.shadowing
        return Law((near, far), far, 0.0, self.d0_m, (spread, spread), self.d1_m)

    def distances_m(self) -> tuple[float, float]:
        return 0, 20_000
