"""Gains between nodes that have heights of their own, such as drones and rooftops."""

from dataclasses import replace
from typing import Any

import numpy as np

from sere._propagation.gains import ModelGains
from sere._propagation.geometry import Heights
from sere._propagation.laws import Law
from sere._propagation.simple import LogDistance
from sere._propagation.standard import StandardModel
from sere._types import Block, Indices


class RaisedGains(ModelGains):
    """The heights replace the model's own. A model that has none gets the distance in space."""

    depends_on_distance_alone = False

    def __init__(self, given: Heights, *others: Any) -> None:
        """`others` are as for `ModelGains`."""
        super().__init__(*others)
        self.recipe, model = None, self._pathloss
        self._at_the_extremes = []
        if isinstance(model, StandardModel):
            self.heights = given.or_else(model.heights)
            users_m, stations_m = self.heights
            try:
                self._at_the_extremes = [
                    replace(model, user_height_m=end(users_m), station_height_m=end(stations_m))  # type: ignore[type-var]
                    for end in (np.min, np.max)
                ]
            except ValueError as error:
                raise ValueError(
                    f"a height does not suit {type(model).__name__}: {error}"
                ) from None
        else:
            self.heights = given.or_else(self.heights)
        if isinstance(model, LogDistance):
            self._pathloss = replace(model, height_m=0.0)

    def _law_between(self, users: Indices, stations: Indices) -> Law:
        assert isinstance(self._pathloss, StandardModel)
        return self._pathloss.law(self.heights.of_links(users, stations))

    def _of_the_path(self, users: Indices, stations: Indices, squared: Block) -> Block:
        if not isinstance(self._pathloss, StandardModel):
            squared += self.heights.of_links(users, stations).rise_m ** 2
        return super()._of_the_path(users, stations, squared)

    def _parameter_doubts(self) -> list[str]:
        doubts = (doubt for model in self._at_the_extremes for doubt in model.range_doubts())
        return list(dict.fromkeys(doubts))
