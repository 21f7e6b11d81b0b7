"""Positions with a third column."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere
from sere import pathloss
from tests.support import plain_limit

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
RANDOM = np.random.default_rng(3)
USERS, STATIONS = RANDOM.uniform(0, 400, (7, 2)), RANDOM.uniform(0, 400, (5, 2))
USER_HEIGHTS, STATION_HEIGHTS = np.array([1.5, 2, 9, 14, 17, 22, 9.5]), np.arange(10.0, 35, 5)


def raised(users=USER_HEIGHTS, stations=STATION_HEIGHTS, **keywords):
    points = (
        flat if heights is None else np.column_stack([flat, heights])
        for flat, heights in ((USERS, users), (STATIONS, stations))
    )
    return sere.Network.from_positions(*points, M=1, **keywords)


def distances_m(user_heights=USER_HEIGHTS):
    ground = np.linalg.norm(USERS[:, None] - STATIONS, axis=2)
    return np.hypot(ground, STATION_HEIGHTS - np.reshape(user_heights, (-1, 1)))


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (pathloss.ThreeSlope(), lambda d: d.clip(10) ** -2 * d.clip(50) ** -1.5),
        (pathloss.LogDistance(), lambda d: 10**-3.05 * d**-3.67),
        (lambda d: 1e-4 / d**2, lambda d: 1e-4 / d**2),
    ],
)
def test_a_model_without_heights_gets_the_distance_in_space(model, formula):
    assert_allclose(raised(pathloss=model).gains(), formula(distances_m()), rtol=1e-12)
    assert_allclose(raised(None, pathloss=model).gains(), formula(distances_m(0)), rtol=1e-12)


@pytest.mark.parametrize("model", ["UMi", "UMa", "IndoorOffice", "CostHata"])
def test_each_link_has_the_gain_of_the_standard_model_at_its_heights(model):
    """With the same line of sight, shadowing and surroundings."""
    model = getattr(pathloss, model)
    gains = raised(pathloss=model(), seed=5).gains()
    for (k, j), gain in np.ndenumerate(gains):
        own = model(user_height_m=USER_HEIGHTS[k], station_height_m=STATION_HEIGHTS[j])
        assert gain == pytest.approx(raised(None, None, pathloss=own, seed=5).gains()[k, j], 1e-9)
    usual = np.full(len(USERS), model().user_height_m)
    assert_allclose(raised(None, pathloss=model()).gains(), raised(usual, pathloss=model()).gains())


def test_equal_heights_give_the_rates_of_the_models_own():
    for keywords in ({}, {"antennas": 3, "correlation": sere.LocalScattering()}):
        keywords = {"pathloss": pathloss.LogDistance(), "antennas": 4} | keywords
        flat, high = (
            raised(None, None, **keywords),
            raised(np.full(7, 2), np.full(5, 12), **keywords),
        )
        for rate in (plain_limit, sere.simulate):
            assert_allclose(rate(high).rate, rate(flat).rate, rtol=1e-4)


def test_heights_set_the_elevation():
    R = raised(antennas=2, correlation=sere.LocalScattering(0, 0)).correlation()
    along_the_array = (USERS[:, None] - STATIONS)[..., 1] / distances_m()
    assert_allclose(R[..., 0, 1], np.exp(1j * np.pi * along_the_array), atol=1e-9)


def test_a_network_keeps_its_heights():
    net = raised(None).recluster(2)
    assert net.user_heights_m is None
    assert (net.station_heights_m == STATION_HEIGHTS).all()
    assert net.stations_m.shape == (5, 2)
    assert (net.gains() == raised(None).gains()).all()


@pytest.mark.filterwarnings("error::sere.AccuracyWarning")
def test_heights_beyond_a_model_are_named():
    with pytest.raises(ValueError, match="does not suit UMi: user_height_m must be"):
        raised(np.zeros(7), pathloss=pathloss.UMi())
    with pytest.warns(sere.AccuracyWarning, match="user_height_m from 1.5 to 22.5, not 120"):
        raised(USER_HEIGHTS + 98, None, pathloss=pathloss.UMa())
    with pytest.raises(ValueError, match=r"\(n, 3\) with heights"):
        sere.Network.from_positions(np.zeros((3, 4)), STATIONS, 1)
