"""Correlation matrices, shared shadowing and the grid of stations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import sere
from tests.support import plain_limit

WHITE = np.tile(np.eye(2, dtype=complex), (3, 5, 1, 1))
LOSS = sere.pathloss.LogDistance()


@pytest.mark.parametrize(
    ("azimuth", "elevation", "spacing"), [(0, 0, 0.5), (5, 30, 2.0), (40, 0, 0.3)]
)
def test_local_scattering_is_the_mean_over_its_angles(azimuth, elevation, spacing):
    scattering = sere.LocalScattering(azimuth, elevation, spacing)
    net = sere.Network.from_positions(
        [[30, 40]], [[0, 0]], 1, antennas=9, pathloss=LOSS, correlation=scattering
    )
    x = np.linspace(-9, 9, 1501)
    weight = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    across = np.sin(np.arctan2(40, 30) + np.radians(azimuth) * x)
    down = np.cos(np.arctan2(10, 50) + np.radians(elevation) * x)
    row = [
        weight @ np.exp(2j * np.pi * spacing * n * np.outer(across, down)) @ weight
        for n in range(9)
    ]
    assert_allclose(net.correlation()[0, 0, 0], row, atol=1e-12)


def test_correlation_changes_no_gain_and_outlives_reclustering():
    plain = sere.Network.random(2, 3, 10, antennas=4, shadowing_db=4)
    net = sere.Network.random(
        2, 3, 10, antennas=4, shadowing_db=4, correlation=sere.LocalScattering()
    )
    assert plain.correlation() is None
    assert_array_equal(net.gains(), plain.gains())
    assert_allclose(np.trace(net.correlation(), axis1=2, axis2=3), [net.antennas] * 10)
    assert_array_equal(net.recluster(3).correlation(), net.correlation())
    again = sere.Network.from_gains(
        net.gains(), antennas=net.antennas, correlation=net.correlation()
    )
    assert again.M == 1
    assert_array_equal(again.correlation(), net.correlation())


def changed(matrix):
    matrices = WHITE.copy()
    matrices[1, 4] = matrix
    return matrices


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (WHITE[0], r"correlation must be.*not shape \(5, 2, 2\)"),
        (WHITE.swapaxes(0, 1), r"= \(3, 5, 2, 2\).*not \(5, 3, 2, 2\)"),
        ("local", "LocalScattering.*not a str"),
        (WHITE.astype(str), "must hold numbers"),
        (changed([[1, 0.5j], [0.5j, 1]]), r"correlation\[1, 4\] is not Hermitian"),
        (changed([[1, 2], [2, 1]]), r"correlation\[1, 4\] is not positive semi-definite"),
        (changed([[1e-9, 0], [0, 1e-9]]), "trace; divide each matrix by its gain"),
        (changed(np.nan), "not finite"),
        (np.broadcast_to(1.0, (3, 5, 200, 200)), "at most 128 antennas"),
        (np.broadcast_to(1.0, (3000, 5000, 4, 4)), "at most 134,217,728"),
        (sere.LocalScattering(), "LocalScattering needs the positions"),
    ],
)
def test_bad_matrices_are_named(correlation, message):
    with pytest.raises(ValueError, match=message):
        sere.Network.from_gains(np.ones((3, 5)), correlation=correlation)


def test_singular_matrices_rounded_to_single_precision_give_their_rates():
    net = sere.Network.random(1, 8, 6, antennas=4, correlation=sere.LocalScattering(1, 1))
    rounded = sere.Network.from_gains(
        net.gains(), correlation=net.correlation().astype(np.complex64)
    )
    model = {"link": "uplink", "precoder": "mr", "pilots": sere.Pilots(3), "bound": "hardening"}
    assert_allclose(
        sere.estimate(rounded, "sere", **model).rate,
        sere.estimate(net, "sere", **model).rate,
        rtol=1e-3,
    )


def test_matrices_come_from_files_and_a_wrong_one_is_named(tmp_path):
    matrices = changed([[1, 0.5j], [-0.5j, 1]])
    savemat(both := tmp_path / "setup.mat", {"gains": np.full((3, 5), 1e-9), "R": matrices})
    files = {"gains": both, "gains_unit": "linear", "gains_variable": "gains"}
    files |= {"gains_axes": "user,station", "correlation_axes": "user,station,antenna,antenna"}
    assert_array_equal(sere.Network.from_files(**files, correlation=both).correlation(), matrices)
    np.save(scaled := tmp_path / "scaled.npy", matrices * np.arange(1, 6)[:, None, None] * 1e-9)
    assert_allclose(sere.Network.from_files(**files, correlation=scaled).correlation(), matrices)
    for wrong, message in (
        (matrices.T, "no square matrices"),
        (matrices[0], "no square matrices"),
        (-matrices, "not positive semi-definite"),
    ):
        np.save(tmp_path / "R.npy", wrong)
        with pytest.raises(ValueError, match=f"R.npy: .*{message}"):
            sere.Network.from_files(**files, correlation=tmp_path / "R.npy")


@pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
@pytest.mark.parametrize("wrap_m", [None, 100])
@pytest.mark.parametrize("own", [False, True])
def test_shadowing_halves_its_correlation_with_each_distance(wrap_m, own):
    users = np.array([[1, 5], [10, 5], [19, 5], [92, 5], [1, 5]])
    stations = np.random.default_rng(0).uniform(0, 100, (20_000, 2))

    def gains_db(shadowed):
        loss = sere.pathloss.UMi(line_of_sight="never", shadowing=shadowed) if own else LOSS
        model = {"pathloss": loss, "shadowing_db": None if own else 4 * shadowed, "wrap_m": wrap_m}
        net = sere.Network.from_positions(users, stations, 1, shadowing_distance_m=9, **model)
        return 10 * np.log10(net.gains())

    shadowing = gains_db(True) - gains_db(False)
    assert_allclose(shadowing.std(axis=1), 7.82 if own else 4, rtol=0.02)
    assert_allclose(np.corrcoef(shadowing)[0], [1, 0.5, 0.25, 0.5 * bool(wrap_m), 1], atol=0.025)
    assert abs(np.corrcoef(shadowing[0, 1:], shadowing[0, :-1])[0, 1]) < 0.025


def test_shared_shadowing_reaches_every_method_and_tends_to_the_independent_one():
    def network(distance_m):
        return sere.Network.random(2, 4, 30, shadowing_db=8, shadowing_distance_m=distance_m)

    assert_allclose(network(1e-3).gains(), network(None).gains(), rtol=1e-6)
    net = network(500)
    labels = {"user_subnetwork": net.user_subnetwork, "station_subnetwork": net.station_subnetwork}
    same = sere.Network.from_gains(net.gains(), **labels)
    for rate in (plain_limit, lambda one: sere.simulate(one, 2)):
        assert_allclose(rate(net).rate, rate(same).rate, rtol=1e-3)
    with pytest.raises(ValueError, match="shadowing_distance_m allows 8,192 users"):
        sere.Network.random(1, 1, 10_000, shadowing_db=4, shadowing_distance_m=9)


def test_a_grid_keeps_the_users_and_spaces_the_stations():
    net, random = (
        sere.Network.random(1, 1, 9, side_m=60, layout=one) for one in ("grid", "random")
    )
    assert_array_equal(net.users_m, random.users_m)
    assert_allclose(net.stations_m, [[x, y] for y in (10, 30, 50) for x in (10, 30, 50)])
    uneven = sere.Network.random(1, 1, 11, side_m=60, layout="grid").stations_m
    assert np.unique(uneven[:, 1], return_counts=True)[1].tolist() == [3, 4, 4]
    assert_allclose(uneven.mean(axis=0)[0], 30)
