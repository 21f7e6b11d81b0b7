"""Every unit that the docs state, against a link whose rate can be worked out by hand."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere
from pipeline._config.schema import DEFAULTS
from sere.pathloss import CostHata, LogDistance, ThreeSlope, UMi
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
ANTENNAS = 4000  # so many that the limit is exact to 1e-3


def says(page, words):
    assert words in " ".join((ROOT / "docs" / page).read_text().split())


def snr(net, **model):
    """Per antenna, from the one user's rate in bit/s/Hz."""
    return (2 ** sere.estimate(net, "sere", **model).rate[0] - 1) / ANTENNAS


def link(gain):
    return sere.Network.from_gains([[gain]], 1, antennas=ANTENNAS, clustering="strongest")


def from_file(tmp_path, value, unit):
    np.save(tmp_path / "g.npy", [[value, value]])
    said = {"gains_unit": unit, "gains_axes": "user,station"}
    return sere.Network.from_files(gains=tmp_path / "g.npy", antennas=ANTENNAS // 2, **said)


def test_db_over_noise_is_for_one_milliwatt(tmp_path):
    says("deployments.md", "`db_over_noise` | dB over the noise for 1 mW sent")
    assert_allclose(snr(from_file(tmp_path, 20, "db_over_noise"), power_w=1e-3), 100, 1e-3)


@pytest.mark.parametrize(("value", "unit"), [(1e-10, "linear"), (1e-5, "amplitude"), (-100, "db")])
def test_gains_are_of_power_and_the_default_noise_is_a_picowatt(tmp_path, value, unit):
    says("deployments.md", "`linear`, `amplitude` | ratios of powers, or their roots")
    says("propagation.md", "The noise is −90 dBm")
    assert_allclose(snr(from_file(tmp_path, value, unit)), 100, 1e-3)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ({"power_w": 2, "noise_w": 1e-11}, 20),
        ({"station_power_w": 0.2}, 20),
        ({"allocation": [0.3]}, 30),
        ({"noise_dbm": -80}, 10),
        ({"bandwidth_hz": 1e7, "noise_figure_db": 4}, 1000),
    ],
)
def test_watts_and_noise(model, expected):
    says("model.md", "from −174 dBm/Hz")
    assert_allclose(snr(link(1e-10), **model), expected, 1e-3)


def test_pilots_have_watts_each_and_blocks_count_symbols():
    says("model.md", "`prelog` | 1 − τ/block")
    # The pilot is heard at 2 x 0.005 W x 100 = 1 over the noise, so half the channel is known.
    got = sere.estimate(link(1e-10), "sere", pilots=sere.Pilots(2, 0.005, 10), power_w=1e-3)
    assert_allclose(got.signal_w, 1e-3 * 1e-10 * ANTENNAS / 2, 1e-3)
    assert_allclose(got.rate, 0.8 * np.log2(1 + got.signal_w / (1e-12 + got.intra_w)))


def test_the_regularizer_is_antennas_times_alpha():
    says("model.md", "the paper's Nα")
    net = sere.Network.random(1, 3, 20)
    assert_allclose(
        sere.estimate(net, "sere", regularizer=6e-9).rate,
        sere.estimate(net, "sere", alpha=1e-10).rate,
        1e-5,
    )


@pytest.mark.parametrize(
    ("model", "metres", "loss_db"),
    [
        (ThreeSlope(), 100, 70),
        (LogDistance(height_m=60), 80, 30.5 + 2 * 36.7),
        (UMi(carrier_ghz=10, user_height_m=10, line_of_sight=True, shadowing=False), 100, 94.4),
        (CostHata(carrier_mhz=1900, shadowing=False), 1000, 140.715),
    ],
)
def test_metres_and_carriers(model, metres, loss_db):
    net = sere.Network.from_positions([[0, 0]], [[metres, 0]], 1, pathloss=model)
    assert_allclose(-10 * np.log10(net.gains()), loss_db, atol=1e-3)


def test_shadowing_is_a_standard_deviation_in_db():
    plain, shadowed = (sere.Network.random(1, 4, 100, shadowing_db=db).gains() for db in (0, 6))
    assert_allclose(np.std(10 * np.log10(shadowed / plain)), 6, 0.02)


def test_angles_are_in_degrees_and_spacings_in_wavelengths():
    """Broadside, a small spread σ gives neighbours the correlation exp(-(2π d σ)² / 2)."""
    flat = LogDistance(height_m=0)
    scattering = sere.LocalScattering(azimuth_deg=3, elevation_deg=0, spacing=2)
    net = sere.Network.from_positions(
        [[100, 0]], [[0, 0]], 1, antennas=2, pathloss=flat, correlation=scattering
    )
    expected = np.exp(-((4 * np.pi * np.radians(3)) ** 2) / 2)
    assert_allclose(net.correlation()[0, 0, 0, 1], expected, 2e-3)


def test_no_key_with_a_unit_is_without_a_test():
    """`snr_db` has its own among the store's tests, and the radius of `near` among the files'."""
    text = "".join(page.read_text() for page in ROOT.glob("docs/*.md")) + " ".join(DEFAULTS)
    units = set(re.findall(r"[a-z0-9]_(w|m|db|dbm|hz|[kmg]hz|mw|km|deg)\b", text))
    assert units == {"w", "m", "db", "dbm", "hz", "mhz", "ghz", "deg"}
