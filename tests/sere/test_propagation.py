"""The standard models, against their formulas as they are printed."""

from math import exp, hypot, log10

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import sere
from sere._network.parts import parts_of
from sere.pathloss import CostHata, IndoorOffice, LogDistance, ThreeSlope, UMa, UMi

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
DISTANCES = [0, 5, 12, 40, 100, 209, 211, 700, 3000]


def printed_loss(kind, d2, f, h_bs, h_ut, in_sight):
    d3, breakpoint = hypot(d2, h_bs - h_ut), 4 * (h_bs - 1) * (h_ut - 1) * f * 1e9 / 3e8
    beyond = log10(breakpoint**2 + (h_bs - h_ut) ** 2)
    if kind is UMi:
        los = 32.4 + 21 * log10(d3) if d2 <= breakpoint else 32.4 + 40 * log10(d3) - 9.5 * beyond
        nlos = 22.4 + 35.3 * log10(d3) + 21.3 * log10(f) - 0.3 * (h_ut - 1.5)
    elif kind is UMa:
        los = 28 + 22 * log10(d3) if d2 <= breakpoint else 28 + 40 * log10(d3) - 9 * beyond
        nlos = 13.54 + 39.08 * log10(d3) + 20 * log10(f) - 0.6 * (h_ut - 1.5)
    else:
        los, nlos = 32.4 + 17.3 * log10(d3), 17.3 + 38.3 * log10(d3) + 24.9 * log10(f)
    return los + 20 * log10(f) if in_sight else max(los + 20 * log10(f), nlos)


def losses(model, distances, count=1, seed=0):
    """(distance, user) in dB, through a network."""
    stations = np.column_stack([distances, np.zeros(len(distances))])
    net = sere.Network.from_positions(np.zeros((count, 2)), stations, 1, seed, pathloss=model)
    return -10 * np.log10(net.gains().T)


@pytest.mark.parametrize("in_sight", [True, False])
@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        (UMi, (3.5, 10, 1.5)),
        (UMi, (28, 10, 6)),
        (UMa, (2, 25, 1.5)),
        (UMa, (0.8, 25, 9)),
        (IndoorOffice, (5, 3, 1)),
    ],
)
def test_3gpp_losses(kind, keys, in_sight):
    model = kind(*keys, line_of_sight=in_sight, shadowing=False)
    expected = [printed_loss(kind, d2, *keys, in_sight) for d2 in DISTANCES]
    assert_allclose(losses(model, DISTANCES)[:, 0], expected, atol=1e-9)
    assert_allclose(-10 * np.log10(model(DISTANCES)), expected, atol=1e-9)


def test_values_worked_out_apart():
    """With bc, from the printed formulas."""
    assert_allclose(
        losses(UMi(line_of_sight="always", shadowing=False), [100, 1000])[:, 0],
        [85.314, 119.153],
        atol=1e-3,
    )
    assert_allclose(
        losses(UMa(line_of_sight="never", shadowing=False), [500])[:, 0], [129.916], atol=1e-3
    )
    hata = losses(CostHata(shadowing=False), [1000, 50, 20, 10, 0])[:, 0]
    assert_allclose(hata, [140.715, 95.179, 87.220, 81.200, 81.200], atol=1e-3)


@pytest.mark.parametrize(
    ("model", "chances", "spreads"),
    [
        (
            UMi(),
            {15: 1, 50: 0.36 + 0.64 * exp(-50 / 36), 300: 0.06 + 0.94 * exp(-300 / 36)},
            (4, 7.82),
        ),
        (
            UMa(),
            {15: 1, 50: 0.36 + 0.64 * exp(-50 / 63), 300: 0.06 + 0.94 * exp(-300 / 63)},
            (4, 6),
        ),
        (IndoorOffice(), {4: 1, 30: exp(-25 / 70.8), 100: 0.54 * exp(-51 / 211.7)}, (3, 8.03)),
        (
            IndoorOffice(office="mixed"),
            {1: 1, 6.4: exp(-5.2 / 4.7), 30: 0.32 * exp(-23.5 / 32.6)},
            (3, 8.03),
        ),
    ],
)
def test_shares_of_line_of_sight_and_each_states_shadowing(model, chances, spreads):
    from dataclasses import replace

    distances, count = list(chances), 40_000
    plain = losses(replace(model, shadowing=False), distances, count)
    seen = np.isclose(plain, losses(replace(model, shadowing=False, line_of_sight=True), distances))
    assert_allclose(seen.mean(axis=1), list(chances.values()), atol=4 * 0.5 / count**0.5)
    shadows = (losses(model, distances, count) - plain)[1:]
    for state, spread in zip((seen[1:], ~seen[1:]), spreads, strict=True):
        assert_allclose([shadows[state].mean(), shadows[state].std()], [0, spread], atol=0.1)
    assert (losses(model, distances, 50, seed=1) != losses(model, distances, 50)).all()


def test_hata_shadows_only_beyond_its_second_distance():
    assert_allclose(losses(CostHata(), [49, 51], 40_000).std(axis=1), [0, 8], atol=0.1)


@pytest.mark.parametrize(
    "model", [UMi(), UMa(), IndoorOffice(), CostHata(), LogDistance(), ThreeSlope()]
)
@pytest.mark.parametrize("wrap_around", [False, True])
def test_any_tile_in_either_precision_holds_the_same_gains(model, wrap_around):
    net = sere.Network.random(
        1, 3, 150, side_m=300, pathloss=model, shadowing_db=3, wrap_around=wrap_around
    )
    source, whole = parts_of(net)[0], net.gains()
    users, stations = np.arange(149, 0, -7), np.arange(5, 400, 3)
    expected = whole[np.ix_(users, stations)]
    assert_allclose(
        source.block(users, stations, np.float64) * source.reference, expected, rtol=1e-13
    )
    assert_allclose(
        source.block(users, stations, np.float32) * np.float64(source.reference),
        expected,
        rtol=2e-5,
    )
    double = sere.estimate(net, "sere", precision="double").rate
    assert_allclose(sere.estimate(net, "sere").rate, double, atol=1e-4 * double.mean())


def test_a_model_warns_outside_its_range():
    with pytest.warns(sere.AccuracyWarning) as caught:
        net = sere.Network.from_positions(
            [[0, 0], [50, 0]], [[5, 0], [6000, 0]], 1, pathloss=UMi(200)
        )
    assert [str(one.message).partition(";")[0] for one in caught] == [
        "UMi holds for carrier_ghz from 0.5 to 100, not 200",
        "UMi holds from 10 m, and 1 of 2 users are nearer to a station",
        "UMi holds up to 5,000 m, and 2 links are longer",
    ]
    assert_array_equal(cdist(net.users_m, net.stations_m) > 5000, net.gains() < 1e-15)
    with pytest.raises(ValueError, match="Did you mean 'always'"):
        UMa(line_of_sight="allways")


@pytest.mark.parametrize("height", [13.2, 17, 22.5])
def test_high_users_of_a_macrocell(height):
    """TR 38.901's Table 7.4.2-1, and note 1 of its Table 7.4.1-1."""
    d, count = 400, 40_000
    c = ((height - 13) / 10) ** 1.5 * 1.25 * (d / 100) ** 3 * exp(-d / 150)
    d3, surroundings = hypot(d, 25 - height), np.arange(12, height - 1.49, 3)

    def in_sight(around):
        breakpoint = 4 * (25 - around) * (height - around) * 0.6e9 / 3e8
        beyond = 40 * log10(d3) - 9 * log10(breakpoint**2 + (25 - height) ** 2)
        return 28 + 20 * log10(0.6) + (22 * log10(d3) if d <= breakpoint else beyond)

    model = UMa(0.6, 25, height, "always", shadowing=False)
    drawn = losses(model, [d], count)[0]
    raised = c / (1 + c) if len(surroundings) else 0
    chances = {in_sight(1): 1 - raised}
    for around in surroundings:
        chances[in_sight(around)] = chances.get(in_sight(around), 0) + raised / len(surroundings)
    assert (len(chances) > 1) == (height > 13.5)
    for loss, chance in chances.items():
        assert_allclose(np.isclose(drawn, loss).mean(), chance, atol=0.01)
    assert_allclose(model(d), sum(p * 10 ** (-loss / 10) for loss, p in chances.items()))

    hidden = printed_loss(UMa, d, 3.5, 25, height, False)
    low_users = 18 / d + exp(-d / 63) * (1 - 18 / d)
    drawn = losses(UMa(3.5, 25, height, shadowing=False), [d], count)[0]
    assert_allclose((drawn < hidden - 1e-6).mean(), low_users * (1 + c), atol=0.004)


@pytest.mark.parametrize("kind", [UMi, UMa])
def test_users_up_to_the_standards_height_are_in_range(kind):
    assert not list(kind(user_height_m=22.5).range_doubts())
    assert list(kind(user_height_m=23).range_doubts())
    net = sere.Network.random(2, 4, 40, pathloss=kind(user_height_m=21), side_m=1500)
    same = sere.Network.from_gains(
        net.gains(), user_subnetwork=net.user_subnetwork, station_subnetwork=net.station_subnetwork
    )
    assert_allclose(sere.estimate(net, "sere").rate, sere.estimate(same, "sere").rate, atol=1e-3)
