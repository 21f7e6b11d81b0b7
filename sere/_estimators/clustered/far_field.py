"""All users' interference in a large network: near stations' exactly, and far ones' by grid.

The grid's sum holds the far stations of a user's own subnetwork too, which are taken out again.
"""

from collections.abc import Iterator

import numpy as np

from sere._model.request import RateRequest
from sere._nodes.subnetworks import Members
from sere._numerics.threads import ordered_map, single_threaded_blas
from sere._propagation.gains import ModelGains
from sere._propagation.multipole import Grid, far_sum, transfer
from sere._types import Indices, Vector

TOLERANCE = 5e-6
"""Of a user's interference and noise. A user whose bound is over it gets the exact sum."""

_FEWEST_PAIRS, _FEWEST_SUBNETWORKS = 100_000_000, 16
_FEWEST_CELLS, _MOST_CELLS = 36, 2**15
_FEWEST_CELL_STATIONS, _SMOOTH = 200, 2e-6
_ROUNDING = 1e-6


def grid_for(request: RateRequest) -> Grid | None:
    """None where the exact sum is asked for, is cheap, or the loss is not smooth."""
    net, gains, count = request.net, request.gains, len(request.transmitters)
    if (
        request.subnetwork is not None
        or request.dtype is not np.float32
        or count < _FEWEST_SUBNETWORKS
    ):
        return None
    if net.K * len(net.antennas) < _FEWEST_PAIRS or net.users_m is None or net.stations_m is None:
        return None
    if not isinstance(gains, ModelGains) or not gains.depends_on_distance_alone:
        return None
    spans = [
        np.ptp(net.stations_m[request.subnetworks.stations[m]], axis=0)
        for m in request.transmitters
    ]
    nodes = np.vstack([net.users_m, net.stations_m]).T.copy()
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    # Half a subnetwork wide, so that little of a user's own is far; but not nearly empty.
    share = max(0.2, _FEWEST_CELL_STATIONS * count / len(net.antennas))
    side_m = float(np.sqrt(share * np.median(np.prod(spans, axis=1))))
    side_m = max(side_m, float((high - low).max()) / _MOST_CELLS, 1e-3)
    while (cells := np.prod((grid := Grid.over(low, high, side_m)).shape)) >= _FEWEST_CELLS:
        if cells <= _MOST_CELLS:
            at_nodes, error = transfer(gains.at, side_m, (2, 0))
            if error <= _SMOOTH * at_nodes.max():  # else a kink lies beyond the next cell
                return grid
        side_m *= 1.15
    return None


@single_threaded_blas()
def interference_w(
    request: RateRequest, grid: Grid, station_w: Vector, other_w: Vector, threads: int
) -> Vector:
    """From other subnetworks. `other_w` is each user's noise and interference from its own."""
    net, gains = request.net, request.gains
    assert isinstance(gains, ModelGains)
    assert net.users_m is not None
    assert net.stations_m is not None
    unit_w = float(station_w.max()) or 1.0
    shares, unit_w = station_w / unit_w, unit_w * gains.reference

    def exactly(users: Indices, stations: Indices) -> Vector:
        return gains.received(users, stations, shares, np.float32)

    def near(group: tuple[Indices, Indices, Indices]) -> tuple[Indices, Vector, Vector]:
        users, foreign, own_far = group
        return users, exactly(users, foreign), exactly(users, own_far)

    total, error = far_sum(gains.at, grid, net.stations_m, shares, net.users_m)
    groups = _groups(request, grid.cells(net.users_m), grid.cells(net.stations_m), grid.shape)
    for users, foreign, own_far in ordered_map(near, groups, threads):
        total[users] += foreign - own_far
        error[users] += _ROUNDING * own_far
    doubtful = ~(error <= TOLERANCE * (total + other_w / unit_w))
    for m in np.unique(net.user_subnetwork[doubtful]).tolist():
        users = request.subnetworks.users[m][doubtful[request.subnetworks.users[m]]]
        total[users] = exactly(users, request.subnetworks.stations.all_but(m))
    return np.maximum(total, 0) * unit_w


def most_received_w(request: RateRequest, m: int, users: Indices) -> Vector:
    """From subnetwork m, were all its power sent from the nearest point of a box around it."""
    net, gains = request.net, request.gains
    assert isinstance(gains, ModelGains)
    assert net.users_m is not None
    assert net.stations_m is not None
    stations, points = net.stations_m[request.subnetworks.stations[m]], net.users_m[users]
    x, y = (points - points.clip(stations.min(axis=0), stations.max(axis=0))).T
    distance_m = np.sqrt(x * x + y * y)
    gain = np.where(distance_m > 1, gains.at(np.maximum(distance_m, 1)), np.inf)
    return np.asarray(gain * (request.power_w[m] * gains.reference))


def _groups(
    request: RateRequest, user_cells: Indices, station_cells: Indices, shape: tuple[int, int]
) -> Iterator[tuple[Indices, Indices, Indices]]:
    """One subnetwork's users in one cell, the near stations of others, and its own far ones."""
    net, width = (
        request.net,
        shape[1] + 2,
    )  # with a border, so that every cell has eight neighbours
    users_in, stations_in = (
        Members((cells[:, 0] + 1) * width + cells[:, 1] + 1, (shape[0] + 2) * width)
        for cells in (user_cells, station_cells)
    )
    steps = [across * width + down for across in (-1, 0, 1) for down in (-1, 0, 1)]
    is_far = np.ones(len(station_cells), bool)
    for cell in range(len(users_in.counts)):
        if len(users := users_in[cell]):
            near = np.concatenate([stations_in[cell + step] for step in steps])
            is_far[near] = False
            mine = net.user_subnetwork[users]
            theirs = net.station_subnetwork[near]
            for m in set(mine.tolist()):
                own = request.subnetworks.stations[m]
                yield users[mine == m], near[theirs != m], own[is_far[own]]
            is_far[near] = True
