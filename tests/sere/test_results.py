"""Results as plain data, and results and progress as a notebook shows them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sere

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")


def test_a_result_prints_as_a_short_summary_and_converts_to_a_dataframe():
    net = sere.Network.random(4, 3, 200)
    estimate = sere.estimate(net, "sere", subnetwork=net.central)
    simulation = sere.simulate(net, 20, bound="hardening", allocation="equal")
    for result in (estimate, simulation):
        assert len(repr(result).splitlines()) == 4
        assert f"mean rate {result.rate.mean():.3f}" in repr(result)
        assert f"5th percentile {np.percentile(result.rate, 5):.3f}" in repr(result)
        assert_array_equal(result.to_dataframe().rate[result.users], result.rate)
    assert "over 3% off" in repr(estimate)
    assert f"bias of {simulation.bias.mean():+.3f}" in repr(simulation)
    assert_array_equal(simulation.to_dataframe().stderr, simulation.stderr)
    assert len(repr(sere.optimize(net))) < 200


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"precoder": "mr"},
        {"link": "uplink"},
        {"link": "uplink", "bound": "hardening"},
        {"link": "uplink", "allocation": "max_min"},
        {"processing": "local", "precoder": lambda net, e, rng: e + np.roll(e, 1, axis=2)},
    ],
)
def test_a_bar_counts_every_sample_and_changes_no_rate(capsys, model):
    net = sere.Network.random(3, 3, 30)
    plain = sere.simulate(net, 150, **model)
    assert "samples" not in capsys.readouterr().err
    assert_array_equal(sere.simulate(net, 150, progress=True, **model).rate, plain.rate)
    assert "100% 150 of 150 samples" in capsys.readouterr().err


FIELDS = ("rate", "signal_w", "user_power_w", "station_power_w", "pilot", "serving")
BOOK = {"pilots": sere.Pilots(10), "serving": "dcc", "precoder": "p_mmse"}
OWN = BOOK | {"allocation": lambda net, moments, rng: moments.power_w / 2}


@pytest.mark.parametrize("model", [{}, BOOK, OWN])
@pytest.mark.parametrize(
    "channel",
    [{}, {"pathloss": lambda d: (1 + d) ** -3.0}, {"shadowing_distance_m": 9, "shadowing_db": 4}],
)
def test_a_result_pickles_to_a_few_times_its_arrays(model, channel):
    net = sere.Network.random(1, 10, 40, antennas=4, side_m=1000, **channel)
    estimate = sere.estimate(net, "sere", **model)
    for result in (estimate, sere.simulate(net, 5, progress=True, **model)):
        pickled = pickle.dumps(result)
        assert len(pickled) < 35_000
        copy = pickle.loads(pickled)
        for name in (*FIELDS, "correction" if result is estimate else "stderr"):
            assert_array_equal(getattr(copy, name), getattr(result, name))


def test_reading_a_result_computes_nothing(monkeypatch):
    net = sere.Network.random(2, 4, 20)
    papers = sere.simulate(net, 3)
    others = (
        sere.estimate(net, "sere"),
        sere.estimate(net, "sere", **BOOK),
        sere.simulate(net, 3, **BOOK),
    )
    monkeypatch.setattr("sere._deferred.Deferred.get", None)
    assert all(np.any(getattr(result, name)) for result in others for name in FIELDS)
    assert_array_equal(papers.pilot, range(20))
    assert_array_equal(papers.serving, net.user_subnetwork[:, None] == net.station_subnetwork)
    assert pickle.loads(pickle.dumps(papers)).samples == 3


def test_a_part_that_cannot_be_computed_does_not_keep_a_result_from_pickling(monkeypatch):
    result = sere.simulate(sere.Network.random(2, 4, 20, pathloss=lambda d: (1 + d) ** -3.0), 3)
    monkeypatch.setattr("sere._model.system.MAX_ENTRIES", 10)
    copy = pickle.loads(pickle.dumps(result))
    assert_array_equal(copy.rate, result.rate)
    with pytest.raises(ValueError, match="may be at most 10"):
        copy.station_power_w  # noqa: B018
