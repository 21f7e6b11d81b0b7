"""From the arguments of `Network`'s constructors to its counts, users and subnetworks."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import ArrayLike

from sere import _checks
from sere._network.parts import read_only_copy
from sere._nodes.clustering import (
    CLUSTERINGS,
    SEARCH,
    Labels,
    Nodes,
    cluster,
    clustering_name,
    returned_labels,
)
from sere._nodes.deployment import (
    Deployment,
    checked_labels,
)
from sere._nodes.drops import place
from sere._nodes.subnetworks import checked_count
from sere._own import imported
from sere._types import Indices

if TYPE_CHECKING:
    from sere._network.network import Network

Clustering: TypeAlias = "str | Callable[[Network, int, int], tuple[ArrayLike, ArrayLike]]"


def either(**two_names: Any) -> Any:
    """The value of the one that was given."""
    given = [value for value in two_names.values() if value is not None]
    if len(given) != 1:
        raise ValueError(f"give {' or '.join(two_names)}" + (", not both" if given else ""))
    return given[0]


def is_default(clustering: Clustering) -> bool:
    return not callable(clustering) and clustering_name("clustering", clustering) == "kmeans"


def labels_by(
    clustering: Clustering, nodes: Nodes, M: int, seed: int, net: Callable[[], Network]
) -> Labels:
    if callable(clustering):
        name, function = getattr(clustering, "__name__", repr(clustering)), clustering
    elif (name := clustering_name("clustering", clustering)) in CLUSTERINGS:
        return cluster(name, nodes, M, seed)
    elif name == SEARCH:
        function = imported("clustering", "sere.Search")()
    else:
        function = imported("clustering", name)
    return returned_labels(name, function(read_only_copy(net()), M, seed), nodes, M)


def given_labels(
    M: int | None, users: ArrayLike | None, stations: ArrayLike | None, shape: tuple[int, ...]
) -> tuple[int | None, tuple[Indices | None, Indices | None]]:
    """M, and the stations' and the users' labels; none if there are M subnetworks to make."""
    if users is None and stations is None:
        return 1 if M is None else M, (None, None)
    if users is None or stations is None:
        raise ValueError("give M, or both user_subnetwork and station_subnetwork")
    return M, checked_labels(users, stations, *shape)[::-1]


def with_users(files: Deployment, K: int | None, seed: int) -> Deployment:
    if K is None and files.K is None:
        raise ValueError("give a table of users, a gain matrix, or K for that many at random")
    if K is None:
        return files
    K = _checks.whole("K", K, 1, _checks.MAX_USERS)
    return place(files, K, _checks.seed(seed), None, 0, 0)


def fitting_count(files: Deployment, M: int | None, clustering: Clustering) -> int:
    fixed, cause = files.M, f"the 'subnetwork' column names {files.M}"
    if fixed is None and files.stations_m is None and is_default(clustering):
        fixed = 1
        cause = (
            "a gain matrix without positions or 'subnetwork' columns is one subnetwork, "
            "unless clustering is 'spectral', 'strongest' or 'search'"
        )
    if fixed is not None and M is not None and checked_count(M) != fixed:
        raise ValueError(f"M={M}, but {cause}")
    return fixed or checked_count(1 if M is None else M)
