"""`store.moments`, and its loader."""

from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pipeline
import sere
from tests.support import run

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
DATASET = ["users=all", "store.per_user=true", "store.moments=true", "network.antennas=2"]


def assert_same(stored, expected):
    for field in fields(expected):
        assert_array_equal(getattr(stored, field.name), getattr(expected, field.name))


@pytest.mark.parametrize("method", ["sere_corrected", "monte_carlo"])
def test_batches_hold_what_the_library_gives_for_every_link_and_size(cli, method):
    given = [*DATASET, f"methods={method}", "pilots.count=4", "allocation=fractional"]
    run(*given, "sweep.K=12")
    run(
        *given,
        "sweep.K=[12,20]",
        "sweep.link=[uplink,downlink]",
        "sweep.processing=[central,local]",
    )
    assert cli("status", "out").status == 0
    pipeline.merge(["out"], "copy")
    net, seed = (
        pipeline.load_network("out", K=12, realization=2),
        pipeline.cell_seed(0, beta=3, K=12, realization=2),
    )
    drawn = {"samples": 4, "seed": seed} if method == "monte_carlo" else {}
    for link in ("uplink", "downlink"):
        for processing in ("central", "local"):
            side = {"link": link, "processing": processing}
            first, last = pipeline.moment_batches("copy", 2, K=12, **side)
            model = side | {"pilots": sere.Pilots(4), "allocation": "fractional"}
            assert len(first.signal) == 2
            assert_same(last[0], sere.moments(net, method, **drawn, **model))


def test_stored_moments_give_the_stored_hardening_rates():
    run(*DATASET, "allocation=equal", "bound=hardening")
    for method in ("sere", "monte_carlo"):
        (batch,) = pipeline.moment_batches("out", method=method)
        rates = pipeline.open_results("out", "users").rate.sel(estimator=method).squeeze()
        assert_allclose(batch.rate(batch.power_w), rates, rtol=1e-6)


def test_the_papers_model_keeps_moments_of_all_samples_so_far():
    run(*DATASET)
    run(*DATASET, "sweep.fading_samples=7")
    (batch,) = pipeline.moment_batches("out", estimator="monte_carlo", realizations=[1])
    seed = pipeline.cell_seed(0, beta=3, K=20, realization=1)
    net = pipeline.load_network("out", realization=1)
    assert_same(batch[0], sere.moments(net, "monte_carlo", samples=7, seed=seed))


def test_shuffling_and_windows_lose_nothing_and_a_shard_gives_what_is_done(monkeypatch):
    run(*DATASET, "methods=sere", "sweep.realizations=40", "shard=1/2")
    monkeypatch.setattr("pipeline._runs.batches._MOST_HELD_BYTES", 2**15)

    def signals(**keywords):
        return np.concatenate(
            [one.signal[:, 0] for one in pipeline.moment_batches("out", 3, **keywords)]
        )

    assert len(set(signals())) == 20
    assert sorted(signals(shuffle=1)) == sorted(signals()) != signals(shuffle=1).tolist()
    assert_array_equal(signals(shuffle=1), signals(shuffle=1))
    with pytest.raises(pipeline.InputError, match="none of those realizations is done"):
        signals(realizations=[1, 3])


def test_mistakes_are_named():
    with pytest.raises(pipeline.InputError, match="store.moments=true needs store.per_user"):
        run("store.moments=true")
    run(*DATASET[:2])
    with pytest.raises(pipeline.InputError, match="make it with store.moments=true"):
        pipeline.moment_batches("out")
    run(*DATASET, "output=kept")
    with pytest.raises(pipeline.InputError, match="which has method"):
        pipeline.moment_batches("kept")


@pytest.mark.parametrize(("bound", "passes"), [("hardening", 1), ("ergodic", 2)])
def test_keeping_monte_carlos_moments_draws_no_further_sample(bound, passes):
    calls = []

    def counted(net, estimates, rng):
        calls.append(1)
        return estimates

    grid = [*DATASET, "methods=monte_carlo", "link=uplink", f"bound={bound}", {"precoder": counted}]
    run(*grid, "store.moments=false", "output=without")
    without = len(calls)
    run(*grid)
    assert len(calls) - without == without >= 3 * 4 * passes


def test_a_covariance_between_stations_is_not_dropped_in_silence(cli):
    def coupled(net, estimates, rng):
        return estimates + np.roll(estimates, 1, axis=2)

    ds = run(*DATASET, "methods=monte_carlo", "processing=local", {"precoder": coupled})
    assert (ds.status == 2).all()
    assert "cannot hold the covariance" in cli("status", "out").out
