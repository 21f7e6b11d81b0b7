import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import sere
from sere._estimators.clustered import corrected, far_field
from sere._model.model import Model
from sere._model.request import resolve
from sere._propagation.multipole import Grid, far_sum


def smooth(distance_m):
    return 1e-3 * (distance_m**2 + 25) ** -1.1


def with_a_wall(distance_m):
    return smooth(distance_m) * np.where(distance_m > 900, 0.5, 1)


@pytest.fixture(autouse=True)
def small_networks_use_the_grid(monkeypatch):
    monkeypatch.setattr(far_field, "_FEWEST_PAIRS", 0)


@pytest.mark.parametrize("loss", [smooth, with_a_wall])
@pytest.mark.parametrize("extent", [(2000, 2000), (5000, 250), (90, 1300)])
def test_the_far_sum_keeps_its_bound(loss, extent):
    generator = np.random.default_rng(0)
    sources, targets = generator.random((2, 700, 2)) ** 2 * extent + 4e6
    watts, grid = generator.random(700), Grid.over(np.full(2, 4e6), np.add(extent, 4e6), 100.0)
    far = cdist(grid.cells(targets), grid.cells(sources), "chebyshev") > 1
    exact = (loss(cdist(targets, sources)) * far) @ watts
    power, error = far_sum(loss, grid, sources, watts, targets)
    assert (np.abs(power - exact) <= error).all()
    assert (error <= 1e-6 * exact).all() == (loss is smooth)


@pytest.mark.parametrize(
    ("network", "model"),
    [
        ({}, {}),
        ({}, {"noise_w": 1e-7}),
        ({"antennas": 2}, {"power_w": np.arange(64) % 3}),
        ({"pathloss": sere.pathloss.LogDistance()}, {"precoder": "zf"}),
        ({"pathloss": sere.pathloss.UMa(line_of_sight="never", shadowing=False)}, {}),
        ({"pathloss": smooth}, {}),
        ({"pathloss": with_a_wall}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
def test_rates_by_grid_are_the_exact_ones(network, model):
    net = sere.Network.random(64, 8, 1500, **network)
    assert far_field.grid_for(resolve(net, Model(**model)))
    got, exact = (
        sere.estimate(net, "sere", **model),
        sere.estimate(net, "sere", precision="double", **model),
    )
    assert_allclose(got.rate, exact.rate, rtol=0, atol=1e-4 * exact.rate.mean())
    assert_array_equal(sere.estimate(net, "sere", threads=2, **model).rate, got.rate)


@pytest.mark.parametrize(
    ("network", "model"),
    [
        ({}, {"precision": "double"}),
        ({"shadowing_db": 1}, {}),
        ({"wrap_around": True}, {}),
        ({"pathloss": sere.pathloss.UMi(shadowing=False)}, {}),
        ({"pathloss": sere.pathloss.CostHata()}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
def test_the_sum_stays_exact_where_it_must(network, model):
    net = sere.Network.random(64, 8, 1500, **network)
    assert far_field.grid_for(resolve(net, Model(**model))) is None


@pytest.mark.parametrize("model", [{}, {"noise_w": 1e-8}, {"power_w": 1 + 9 * (np.arange(64) % 2)}])
def test_the_correction_leaves_out_only_what_does_not_fluctuate(monkeypatch, model):
    net, kept = sere.Network.random(64, 4, 3200, side_m=6000), []
    assert far_field.grid_for(resolve(net, Model(**model)))
    leaks = corrected._leaks
    monkeypatch.setattr(corrected, "_leaks", lambda *a: kept.extend(got := leaks(*a)) or got)
    rate = sere.estimate(net, "sere_corrected", **model).rate
    assert sum(len(leak.places) for leak in kept) < 0.4 * net.K * net.M
    exact = sere.estimate(net, "sere_corrected", precision="double", **model).rate
    assert_allclose(rate, exact, atol=1e-4 * exact.mean(), rtol=0)
