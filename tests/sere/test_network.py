import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import sere
from benchmarks import textbook
from sere._network.parts import parts_of
from sere.pathloss import LogDistance, ThreeSlope
from tests.support import with_the_papers_law


def test_the_three_slopes_are_the_papers():
    amplitude = np.sqrt(ThreeSlope()([0, 10, 20, 50, 400]))
    assert_allclose(
        amplitude, [50**-0.75 / 10, 50**-0.75 / 10, 50**-0.75 / 20, 50**-1.75, 400**-1.75]
    )


def test_log_distance_is_the_textbooks():
    assert_allclose(10 * np.log10(LogDistance()([0, 9900**0.5])), [-30.5 - 36.7, -30.5 - 73.4])


@pytest.mark.parametrize(
    ("side_m", "origin_m"), [(300, 0), (2000, 6e6), (2700, -9e8), (5400, 0), (1e5, 0)]
)
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 2e-5)])
def test_gain_kernels_equal_the_formula(side_m, origin_m, dtype, rtol):
    generator = np.random.default_rng(0)
    stations = origin_m + side_m * generator.random((101, 2))
    users = stations[:70] + generator.normal(0, 15, (70, 2))
    source = parts_of(with_the_papers_law(users, stations, M=1))[0]
    block = source.block(np.arange(70), np.arange(101), dtype)
    assert_allclose(
        block * np.float64(source.reference), textbook.gains(users, stations), rtol=rtol
    )


def test_a_users_function_gives_the_gains():
    net = sere.Network.random(2, 2, 20, pathloss=lambda d: 1e-4 / (1 + d**2))
    assert_allclose(net.gains(), 1e-4 / (1 + cdist(net.users_m, net.stations_m) ** 2))


def test_shadowing_has_its_standard_deviation_and_is_one_draw_for_all_blocks():
    plain, shadowed = (sere.Network.random(3, 2, 300, shadowing_db=sigma) for sigma in (0, 8))
    shadow_db = 10 * np.log10(shadowed.gains() / plain.gains())
    assert abs(shadow_db.mean()) < 0.06
    assert abs(shadow_db.std() - 8) < 0.05
    same = sere.Network.from_gains(
        shadowed.gains(),
        user_subnetwork=plain.user_subnetwork,
        station_subnetwork=plain.station_subnetwork,
    )
    assert_allclose(
        sere.estimate(shadowed, "sere").rate, sere.estimate(same, "sere").rate, atol=1e-3
    )


@pytest.mark.parametrize("model", [ThreeSlope(), LogDistance()])
def test_wrap_around_has_no_edges(model):
    net = sere.Network.random(4, 3, 60, pathloss=model, wrap_around=True)
    copies = [
        cdist(net.users_m, net.stations_m + np.array([x, y]))
        for x in (-2000, 0, 2000)
        for y in (-2000, 0, 2000)
    ]
    assert_allclose(net.gains(), model(np.min(copies, axis=0)))
    moved = sere.Network.from_positions(
        *((points + np.array([1300, -700])) % 2000 for points in (net.users_m, net.stations_m)),
        user_subnetwork=net.user_subnetwork,
        station_subnetwork=net.station_subnetwork,
        pathloss=model,
        wrap_m=2000,
    )
    assert_allclose(
        sere.estimate(moved, "sere").rate,
        sere.estimate(net, "sere", precision="double").rate,
        atol=3e-4,
    )


def test_a_random_network_is_k_means_over_both_kinds_of_node():
    net = sere.Network.random(9, 2.5, 201, seed=4, antennas=4)
    assert (net.K, net.N, net.antennas[-1]) == (201, 502, 2)
    nodes = np.vstack([net.users_m, net.stations_m])
    labels = np.concatenate([net.user_subnetwork, net.station_subnetwork])
    centroids = np.array([nodes[labels == m].mean(axis=0) for m in range(9)])
    assert (cdist(nodes, centroids).argmin(axis=1) == labels).mean() > 0.98
    assert net.central == cdist(centroids, [[1000, 1000]]).argmin()
    assert_array_equal(net.users_m, sere.Network.random(4, 2.5, 201, seed=4, antennas=4).users_m)


def test_a_network_keeps_its_own_copy_of_the_input():
    users = np.array([[0.0, 0.0]])
    net = with_the_papers_law(users, [[30, 40]], M=1)
    users += 1000
    assert_allclose(net.gains(), 50**-3.5)


LABELS = {"user_subnetwork": [0], "station_subnetwork": [0, 0]}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sere.Network.from_gains([[1, np.nan]], **LABELS), r"gains\[0, 1\] is nan"),
        (lambda: sere.Network.from_gains([[1, -1]], **LABELS), r"gains\[0, 1\] is -1"),
        (lambda: sere.Network.from_gains([[1, 1j]], **LABELS), "real numbers"),
        (lambda: sere.Network.from_gains([[1, 1, 1]], **LABELS), "station_subnetwork"),
        (lambda: sere.Network.from_gains([[1, 1]], antennas=1.5, **LABELS), "antennas"),
        (lambda: sere.Network.from_gains([[1, 1]], **LABELS).central, "positions"),
        (lambda: sere.Network.from_positions([[0, 0, 0, 0]], [[1, 1]], M=1), "users_m"),
        (lambda: sere.Network.from_positions([[0, 0]], [[1, 1]], user_subnetwork=[0]), "give M"),
        (lambda: sere.Network.random(9, 1, 2), "more subnetworks"),
        (lambda: sere.Network.random(9, 4, 10**9), "users must"),
        (lambda: sere.Network.random(9, np.nan, 10), "beta"),
        (lambda: sere.Network.random(2, 2, 10, seed=-1), "seed"),
        (lambda: sere.Network.random(2, 2, 10, pathloss=lambda d: -d), "pathloss"),
        (lambda: sere.estimate(sere.Network.random(1, 4, 100_000), "sere"), "raise M"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
