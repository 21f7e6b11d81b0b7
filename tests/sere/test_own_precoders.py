"""An own precoder under local processing, against a direct computation on the same draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
L, N, K, SAMPLES = 6, 2, 4, 60
NET = sere.Network.random(1, L * N / K, K, antennas=N, side_m=300)


def neighbours(net, estimates, rng):
    return estimates + 0.5 * np.roll(estimates, 1, axis=1)


def network_wide_zf(net, estimates, rng):
    return np.linalg.pinv(estimates.conj()).swapaxes(1, 2)


def normalized(net, estimates, rng):
    return estimates / np.linalg.norm(estimates, axis=2, keepdims=True)


def local_rzf(net, estimates, rng):
    e = estimates.reshape(K, L, N).transpose(1, 2, 0)
    v = np.linalg.solve(e @ e.conj().mT + 100 * np.eye(N), e)
    return v.transpose(2, 0, 1).reshape(estimates.shape)


def hardening_rates(precoder, link):
    """Each station sends 1/(L K) W to each user, or the uplink adds its stations' outputs."""
    _, h = sere.channels(NET, SAMPLES, link=link)
    v = np.concatenate([precoder(NET, one[None], None) for one in h])
    if link == "downlink":
        energy = (np.abs(v) ** 2).reshape(SAMPLES, K, L, N).sum(axis=3).mean(axis=0)
        v, noise = v / np.sqrt(energy * L * K).repeat(N, axis=1), 1
    else:
        noise = (np.abs(v) ** 2).sum(axis=2).mean(axis=0) / 0.1
    x = h.conj() @ v.swapaxes(1, 2)
    signal = np.abs(x.mean(axis=0).diagonal()) ** 2
    heard = (np.abs(x) ** 2).mean(axis=0).sum(axis=int(link == "downlink"))
    return np.log2(1 + signal / (heard - signal + noise)), signal / noise


@pytest.mark.parametrize("precoder", [neighbours, network_wide_zf, normalized])
@pytest.mark.parametrize("link", ["downlink", "uplink"])
def test_stations_that_do_not_act_alone(precoder, link):
    model = {"precoder": precoder, "link": link, "processing": "local"}
    model |= {"lsfd": "none"} if link == "uplink" else {}
    got, (rate, snr) = (
        sere.simulate(NET, SAMPLES, bound="hardening", **model),
        hardening_rates(precoder, link),
    )
    assert_allclose(got.rate, rate, rtol=1e-9)
    assert_allclose(got.signal_w, 1e-12 * snr, rtol=1e-9)
    assert 0 < got.mean_stderr < 0.2 * rate.mean()


@pytest.mark.parametrize("model", [{"link": "uplink"}, {"allocation": "max_min"}])
def test_what_rests_on_separate_stations_is_refused_only_where_they_are_not(model):
    model = model | {"processing": "local", "bound": "hardening", "pilots": sere.Pilots(2)}
    for rate in (sere.simulate, lambda *a, **k: sere.moments(NET, "monte_carlo", samples=9, **k)):
        with pytest.raises(ValueError, match="depend on other stations.*processing='central'"):
            rate(NET, 9, precoder=neighbours, **model)
        rate(NET, 9, precoder=local_rzf, **model)


def test_a_local_precoder_keeps_the_rates_of_its_built_in_twin():
    model = {"processing": "local", "bound": "hardening", "precision": "double"}
    own = sere.simulate(NET, SAMPLES, precoder=local_rzf, **model)
    assert_allclose(own.rate, sere.simulate(NET, SAMPLES, regularizer=1e-10, **model).rate, 1e-7)


def test_a_random_factor_that_stations_share_counts_as_shared():
    def flickering(net, estimates, rng):
        return estimates * (rng.random() < 0.5)

    model = {"precoder": flickering, "link": "uplink", "bound": "hardening"}
    local = sere.simulate(NET, SAMPLES, processing="local", lsfd="none", **model)
    assert_allclose(local.rate, sere.simulate(NET, SAMPLES, **model).rate, rtol=1e-9)
