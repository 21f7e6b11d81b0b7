import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.linalg import subspace_angles
from sklearn.manifold import spectral_embedding

import sere
from sere._nodes import clustering


def shadowed(seed, **keywords):
    return sere.Network.random(9, 3, 120, seed, shadowing_db=8, **keywords)


def by_x(net, M, seed):
    return tuple((points[:, 0] // (2000 / M)) for points in (net.users_m, net.stations_m))


@pytest.mark.parametrize("beta", [0.5, 3])
def test_the_embedding_is_scikit_learns(beta):
    gains = sere.Network.random(1, beta, 60, shadowing_db=4).gains()
    weights = gains / gains.sum(axis=1, keepdims=True)
    K, L = weights.shape
    graph = np.block([[np.zeros((K, K)), weights], [weights.T, np.zeros((L, L))]])
    theirs = spectral_embedding(graph, n_components=5, drop_first=False, random_state=0)
    assert subspace_angles(clustering._embedding(weights, 5), theirs).max() < 1e-6


def test_spectral_clustering_beats_k_means_under_shadowing():
    rates = [
        [sere.estimate(shadowed(seed, clustering=name), "sere").rate.mean() for seed in range(12)]
        for name in ("spectral", "kmeans")
    ]
    assert np.mean(rates[0]) > 1.1 * np.mean(rates[1])


@pytest.mark.parametrize("name", ["spectral", "strongest"])
def test_separate_groups_are_found_from_gains_alone(name):
    users, stations = np.arange(12) % 3, np.arange(21) % 3
    gains = np.where(users[:, None] == stations, 1e-8, 1e-14)
    net = sere.Network.from_gains(gains, 3, clustering=name)
    assert_array_equal(net.user_subnetwork[:, None] == net.station_subnetwork, gains > 1e-10)
    gains[0], gains[:, 1] = 0, 0
    assert np.isfinite(
        sere.estimate(sere.Network.from_gains(gains, 3, clustering=name), "sere").rate
    ).all()


def test_each_user_joins_its_strongest_station():
    net = shadowed(0, clustering="strongest")
    assert_array_equal(net.user_subnetwork, net.station_subnetwork[net.gains().argmax(axis=1)])
    assert len(set(net.station_subnetwork)) == 9


@pytest.mark.parametrize("how", ["kmeans", "Spectral", "strongest", by_x, f"{__name__}.by_x"])
def test_reclustering_equals_clustering_from_the_start(how):
    first = sere.Network.random(2, 3, 120, 5, shadowing_db=8)
    again, direct = first.recluster(9, how, seed=5), shadowed(5, clustering=how)
    assert (first.M, again.M, again.central) == (2, 9, direct.central)
    assert_array_equal(again.gains(), first.gains())
    assert_array_equal(sere.estimate(again, "sere").rate, sere.estimate(direct, "sere").rate)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        (lambda net, M, seed: np.zeros(net.K), "no such pair"),
        (lambda net, M, seed: by_x(net, M, seed)[::-1], r"one label per user \(120\)"),
        (lambda net, M, seed: by_x(net, M + 1, seed), "the label 9"),
        (lambda net, M, seed: [x - 1 for x in by_x(net, M, seed)], "is -1"),
        (lambda net, M, seed: [x / 2 for x in by_x(net, M, seed)], "whole numbers"),
        ("spectal", "Did you mean 'spectral'"),
        ("no_such.module", "cannot be imported"),
    ],
)
def test_a_wrong_clustering_is_named(how, message):
    with pytest.raises(ValueError, match=message):
        shadowed(0, clustering=how)


def test_what_cannot_be_clustered_is_refused():
    with pytest.raises(ValueError, match="needs positions"):
        sere.Network.from_gains(np.ones((4, 8)), 2, clustering="kmeans")
    with pytest.raises(ValueError, match="use 'kmeans'"):
        sere.Network.random(2, 1, 20_000, clustering="spectral")
