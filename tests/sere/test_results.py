"""Results and progress, as a notebook shows them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sere

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")


def test_a_result_prints_as_a_short_summary_and_converts_to_a_dataframe():
    net = sere.Network.random(4, 3, 200)
    estimate = sere.estimate(net, subnetwork=net.central)
    simulation = sere.simulate(net, 20, bound="hardening", allocation="equal")
    for result in (estimate, simulation):
        assert len(repr(result)) < 200
        assert f"mean rate {result.rate.mean():.3f}" in repr(result)
        assert f"5th percentile {np.percentile(result.rate, 5):.3f}" in repr(result)
        assert_array_equal(result.to_dataframe().rate[result.users], result.rate)
    assert "over 3% off" in repr(estimate)
    assert f"bias of {simulation.bias.mean():+.3f}" in repr(simulation)
    assert_array_equal(simulation.to_dataframe().stderr, simulation.stderr)
    assert len(repr(sere.optimize(net))) < 200


@pytest.mark.parametrize(
    "model",
    [{}, {"precoder": "mr"}, {"link": "uplink"}, {"link": "uplink", "bound": "hardening"}],
)
def test_a_bar_counts_every_sample_and_changes_no_rate(capsys, model):
    net = sere.Network.random(3, 3, 30)
    plain = sere.simulate(net, 150, **model)
    assert "samples" not in capsys.readouterr().err
    assert_array_equal(sere.simulate(net, 150, progress=True, **model).rate, plain.rate)
    assert "100% 150 of 150 samples" in capsys.readouterr().err
