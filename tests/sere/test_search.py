"""The search for the best partition."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sere
from benchmarks.partition import largest, partitions
from sere._optimization.objective import OBJECTIVES
from sere._partition import starts
from sere._partition.judging import Shortlist
from sere._partition.rated import Partition, Problem
from sere._partition.slopes import station_slopes
from tests.support import with_the_papers_law

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
RANDOM = np.random.default_rng(0)
MEANS = {"proportional_fair": lambda rate: np.log(rate).mean(), "mean_rate": np.mean}


def network(M=4, seed=0, **keywords):
    return sere.Network.random(M, 3, 32, seed, **{"shadowing_db": 8, "side_m": 1000} | keywords)


def labels_of(net):
    return net.user_subnetwork, net.station_subnetwork


def assert_allowed(net, max_users):
    assert largest(net) <= max_users
    assert set(net.user_subnetwork) <= set(net.station_subnetwork)


def problem_of(net, objective="proportional_fair", max_users=32, noise=1e-12):
    gains = np.ascontiguousarray(net.gains().T)
    return Problem(gains, noise, net.antennas * 1.0, net.M, max_users, OBJECTIVES[objective])


@pytest.mark.parametrize(("noise", "antennas"), [(1e-12, 1), (1e-9, 4)])
def test_a_moved_partition_has_the_rates_of_its_network(noise, antennas):
    net = network(antennas=antennas)
    users, stations = (one.copy() for one in labels_of(net))
    users[np.argmax(users == 0)], stations[np.argmax(stations == 1)] = 1, 0
    moved = Partition.of(problem_of(net, noise=noise), labels_of(net)).moved(
        (users, stations), (0, 1)
    )
    expected = sere.estimate(
        net.recluster(4, lambda *_: (users, stations)), "sere", noise_w=noise
    ).rate
    assert_allclose(moved.rate(), expected, 2e-4)


def test_a_partition_does_not_depend_on_the_moves_that_led_to_it():
    net, random = network(), np.random.default_rng(0)
    problem = problem_of(net, noise=1e-9)
    partition = Partition.of(problem, labels_of(net))
    for step in range(24):
        pair, labels = random.permutation(4)[:2], tuple(one.copy() for one in partition.labels)
        for kind, one in enumerate(labels):
            is_in = np.isin(one, pair)
            # Now and then a subnetwork loses all its users, or all its stations.
            one[is_in] = pair[0] if step % 4 == kind else random.choice(pair, is_in.sum())
        partition = partition.moved(labels, pair)
        assert_allclose(partition.rate(), Partition.of(problem, labels).rate(), 1e-12)


@pytest.mark.parametrize("objective", MEANS)
@pytest.mark.parametrize("noise", [1e-12, 1e-9])
def test_slopes_are_those_of_a_sliver_of_a_station(objective, noise, monkeypatch):
    monkeypatch.setattr("sere._partition.rated._TOLERANCE", 1e-12)
    net, step = network(antennas=2), 1e-6
    problem, (users, stations) = problem_of(net, objective, noise=noise), labels_of(net)
    before = Partition.of(problem, (users, stations))
    found = np.zeros((net.M, 6))
    for m, j in np.ndindex(found.shape):
        gains = np.vstack([problem.gains, problem.gains[j]])
        wider = problem._replace(gains=gains, antennas=np.append(problem.antennas, step))
        found[m, j] = (
            Partition.of(wider, (users, np.append(stations, m))).value - before.value
        ) / step
    assert_allclose(station_slopes(before)[:, :6], found, 2e-3, 1e-5)


@pytest.mark.parametrize("objective", MEANS)
@pytest.mark.parametrize("snr_db", [90, 120])
def test_it_beats_every_clustering_that_keeps_the_limit(objective, snr_db):
    usual = [network(seed=3, clustering=one) for one in ("kmeans", "spectral", "strongest")]
    limit = max(map(largest, usual))
    found = usual[0].recluster(4, sere.Search(limit, objective, snr_db), 3)
    assert_allowed(found, limit)
    rates = (sere.simulate(one, 200, noise_w=10 ** (-snr_db / 10)).rate for one in (found, *usual))
    ours, *theirs = map(MEANS[objective], rates)
    assert ours > max(theirs)


def test_a_start_wins_where_the_search_finds_nothing_better(monkeypatch):
    net = network(clustering="spectral")
    poor = np.arange(32) % 4, np.arange(96) % 4
    monkeypatch.setattr("sere._partition.search._annealed", lambda *_: [poor])
    found = net.recluster(4, sere.Search(32, "mean_rate"))
    ours, theirs = (sere.estimate(one, "sere_corrected").rate.mean() for one in (found, net))
    assert ours >= theirs


def test_it_finds_the_best_of_all_partitions_of_a_tiny_network():
    net = sere.Network.random(2, 3, 4, 5, antennas=3, side_m=500, shadowing_db=8)

    def value(one):
        return np.exp(np.log(sere.simulate(one, 1000, 77).rate).mean())

    every = (
        net.recluster(2, lambda *_, labels=labels: labels) for labels in partitions(4, 4, 2, 3)
    )
    assert value(net.recluster(2, "search")) >= 0.99 * max(map(value, every))


def test_it_depends_on_its_seed_alone():
    net, search = network(), sere.Search(9)
    first = net.recluster(4, search, 1)
    again = net.recluster(7, "spectral", 5).recluster(4, pickle.loads(pickle.dumps(search)), 1)
    rounded = with_the_papers_law(
        net.users_m * (1 + 1e-15), net.stations_m, 1, shadowing_db=8
    ).recluster(4, search, 1)
    for other in (again, rounded):
        assert_array_equal(np.hstack(labels_of(other)), np.hstack(labels_of(first)))
    assert not np.array_equal(net.recluster(4, search, 2).station_subnetwork, labels_of(first)[1])


def test_its_partition_is_the_one_that_stores_have():
    """A store makes its networks again from their seeds, so a change needs a new stream."""
    labels = network(clustering="search").user_subnetwork
    assert "".join(map(str, labels)) == "12300111322313310201210201120220"


def test_its_name_stands_for_its_defaults_wherever_a_network_is_made():
    made = network(seed=2, clustering="Search")
    expected = network(seed=2).recluster(4, sere.Search(10, "proportional_fair", 120), 2)
    assert_array_equal(np.hstack(labels_of(made)), np.hstack(labels_of(expected)))
    assert_allowed(sere.Network.from_gains(made.gains(), 4, clustering=sere.Search(8)), 8)


def test_it_goes_by_the_gains_and_leaves_the_channel_as_it_is():
    keywords = {"antennas": 4, "clustering": "search"}
    rich = network(correlation=sere.LocalScattering(), rician=sere.Rician(), **keywords)
    assert_array_equal(rich.user_subnetwork, network(**keywords).user_subnetwork)
    assert rich.correlation() is not None


def _with_holes(gains):
    gains[:3], gains[:, :5], gains[10:, 20:] = 0, 0, 0
    return gains


@pytest.mark.parametrize(
    ("gains", "M", "search"),
    [
        pytest.param(network().gains()[:, :4], 4, sere.Search(8), id="a station each"),
        pytest.param(network().gains()[:, :3], 5, sere.Search(11), id="fewer stations than M"),
        pytest.param(network().gains()[:, :32], 4, sere.Search(snr_db=200), id="square"),
        pytest.param(_with_holes(network().gains()), 4, sere.Search(), id="zero gains"),
        pytest.param(np.full((20, 40), 1e-10), 4, sere.Search(5), id="all alike"),
        pytest.param(10 ** RANDOM.uniform(-200, -5, (20, 30)), 4, sere.Search(), id="wild gains"),
        pytest.param(np.zeros((20, 40)), 4, sere.Search(5), id="all zero"),
        pytest.param(network().gains(), 4, sere.Search(snr_db=-100), id="all noise"),
        pytest.param(network().gains()[:18], 20, sere.Search(1), id="a user each"),
        pytest.param(network().gains()[:1, :3], 2, sere.Search(), id="one user"),
        pytest.param(network().gains(), 1, sere.Search(), id="one subnetwork"),
    ],
)
def test_it_keeps_the_limit_on_odd_networks(gains, M, search):
    found = sere.Network.from_gains(gains, M, clustering=search)
    assert found.M == M
    assert_allowed(found, search.max_users or np.ceil(1.25 * len(gains) / M))


def test_a_repair_moves_the_users_that_lose_least():
    shares = np.array([[0.9, 0.1], [0.6, 0.4], [0.8, 0.2], [0.1, 0.9]])
    problem = Problem(shares.T, 1.0, np.ones(2), 2, 2, OBJECTIVES["mean_rate"])
    users, stations = starts.repaired(problem, shares, (np.zeros(4, int), np.zeros(2, int)))
    assert_array_equal(users, stations[[0, 1, 0, 1]])


def test_the_shortlist_counts_a_renumbered_partition_once():
    shortlist = Shortlist(2)
    for value, users in [(3, [0, 1]), (3, [1, 0]), (1, [0, 0]), (2, [2, 0]), (0, [1, 1])]:
        shortlist.offer(value, (np.array(users), np.array(users if value == 3 else [0, 1])))
    assert [users.tolist() for users, _ in shortlist.best_first()] == [[0, 1], [2, 0]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: network(clustering=sere.Search(7)), "at least K / M, which is 8"),
        (lambda: network(1, clustering=sere.Search(31)), "at least K / M, which is 32"),
        (lambda: network(antennas=48, clustering="search"), "need 4 subnetworks with a station"),
        (lambda: sere.Network.random(2, 1, 5001, clustering="search"), "up to 5,000 users"),
        (lambda: sere.Network.random(2, 9, 4000, clustering="search"), "not 4,000 x 36,000"),
        (lambda: sere.Search(0), "max_users"),
        (lambda: sere.Search(2.5), "max_users"),
        (lambda: sere.Search(objective="mean"), "mean_rate"),
        (lambda: sere.Search(snr_db=np.nan), "snr_db"),
    ],
)
def test_what_cannot_be_searched_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
