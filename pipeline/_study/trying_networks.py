"""Calling the user's function for the network before a run, to learn what it makes."""

import math
import warnings
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from pipeline._axes import NETWORK_FUNCTION, REALIZATION, Point
from pipeline._config.schema import ROOM_KEYS
from pipeline._config.settings import Features
from pipeline._errors import InputError, RunError
from pipeline._guard import EndedError, Guard
from pipeline._study.own_network import Call, OwnNetworkStudy, Size, Tried
from sere._internal import CELL_FAULTS, OwnFunction, features_of_channel

MAX_CALLS = 10_000
_FIRST_REALIZATIONS, _MOST_NOTES = 3, 10


class _Made(NamedTuple):
    size: Size
    channel: Features
    has_positions: bool
    notes: list[str]


def _make(study: OwnNetworkStudy, point: Point) -> _Made | str:
    """Or why it cannot be made."""
    try:
        with warnings.catch_warnings(record=True, action="default") as caught:
            net = study.network(point)
    except CELL_FAULTS as error:
        return f"{type(error).__name__}: {error}. {OwnFunction.blame(error)}".rstrip(". ")
    notes = [f"Warning: {one.message}" for one in caught or ()]
    return _Made(Size.of(net), features_of_channel(net), net.users_m is not None, notes)


class _Trials:
    """In a child process, since the function may crash or hang; but a serial run needs none."""

    def __init__(self, study: OwnNetworkStudy) -> None:
        self._guard, self._seconds = Guard(), study.config.cell_timeout_s
        self._is_guarded = study.config.cluster.kind != "serial" or self._seconds is not None
        self.made: list[_Made] = []
        self.faults: list[str] = []

    def sizes(self, study: OwnNetworkStudy, point: Point, realizations: range) -> list[Size]:
        found = [self._try(study, point | {REALIZATION: one}) for one in realizations]
        self.faults += [one for one in found if isinstance(one, str)]
        self.made += (made := [one for one in found if isinstance(one, _Made)])
        return [one.size for one in made]

    def _try(self, study: OwnNetworkStudy, point: Point) -> _Made | str:
        try:
            if self._is_guarded:
                made: _Made | str = self._guard.call(_make, study, point, seconds=self._seconds)
                return made
        except EndedError as error:
            return f"it {error}"
        except RunError:  # it cannot leave this process, which the run will explain
            self._is_guarded = False
        return _make(study, point)

    def close(self) -> None:
        self._guard.close()


def with_tried_networks(study: OwnNetworkStudy) -> OwnNetworkStudy:
    """Raises `InputError` if the function makes none."""
    calls, name = _calls(study), study.plain[NETWORK_FUNCTION]
    sizes, channels = {}, {}
    with closing(_Trials(study)) as trials:
        for call, where in calls.items():
            before = len(trials.made)
            if size := _size(trials, *where, len(calls)):
                sizes[call], channels[call] = size, [one.channel for one in trials.made[before:]]
    if not trials.made:
        raise InputError(f"{NETWORK_FUNCTION} ({name}) makes no network: {trials.faults[0]}")
    notes = dict.fromkeys(note for one in trials.made for note in one.notes)
    tried = Tried(
        sizes,
        channels,
        all(one.has_positions for one in trials.made),
        tuple(notes)[:_MOST_NOTES],
    )
    return replace(study, tried=tried)


def _calls(study: OwnNetworkStudy) -> dict[Call, tuple[OwnNetworkStudy, Point]]:
    if (count := math.prod(len(study.labels[dim]) for dim in study.shape_dims)) > MAX_CALLS:
        raise InputError(
            f"{count:,} combinations of the axes that go to {NETWORK_FUNCTION} is over the limit "
            f"of {MAX_CALLS:,}, since each is tried before the run"
        )
    return {variant.call_at(point): (variant, point) for variant, point in study.drops()}


def _size(trials: _Trials, study: OwnNetworkStudy, point: Point, calls: int) -> Size | None:
    """That of one network; but a dataset needs room for the largest of all realizations."""
    every, is_dataset = range(study.config.sweep.realizations), study.config.store.per_user
    sizes: list[Size] = []
    for realization in every[:_FIRST_REALIZATIONS]:
        if is_dataset or not sizes:
            sizes += trials.sizes(study, point, range(realization, realization + 1))
    if not (sizes and is_dataset):
        return sizes[0] if sizes else None
    users, stations = (study.plain[key] for key in ROOM_KEYS)
    if len({(one.K, one.stations, one.M) for one in sizes}) > 1 and not (users or stations):
        if len(every) * calls > MAX_CALLS:
            raise InputError(
                f"the networks of {NETWORK_FUNCTION} differ in size, and there are over "
                f"{MAX_CALLS:,}; give the dataset its room with {' and '.join(ROOM_KEYS)}"
            )
        sizes += trials.sizes(study, point, every[_FIRST_REALIZATIONS:])
    size = Size.covering(sizes)
    size = size._replace(K=max(size.K, users or 0), stations=max(size.stations, stations or 0))
    subnetworks_differ = len({one.M for one in sizes}) > 1 and (users or stations)
    return size._replace(M=max(size.M, size.stations)) if subnetworks_differ else size
