"""Each entry of the gallery, run as its page says, at a small size."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pipeline
import sere
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
PAGE = (ROOT / "docs/gallery.md").read_text("utf-8")


@pytest.fixture
def entry(in_scratch_folder, monkeypatch, caplog):
    shutil.copytree(ROOT / "examples", "examples")

    def run(name, *keys):
        assert f"python -m examples.gallery.{name}\n" in PAGE
        monkeypatch.setattr(sys, "argv", [name, "cluster=serial", *keys])
        runpy.run_path(f"examples/gallery/{name}.py", run_name="__main__")
        for figure in re.findall(rf"\(gallery/({name}\w*\.png)\)", PAGE):
            assert Path("outputs", name, figure).exists()
        assert "changes no cell" not in caplog.text
        ds = pipeline.open_results(f"outputs/{name}").load()
        assert (ds.status == 1).all()
        return ds.squeeze()

    return run


def test_ngo_has_the_studys_closed_form_and_its_shadowing(entry):
    entry("ngo", "sweep.realizations=2")
    users = pipeline.open_results("outputs/ngo", "users").sel(realization=1).squeeze().load()
    net = pipeline.load_network("outputs/ngo", realization=1)
    full = users.sel(scheme="full power")
    snr = net.gains() * 0.2 / 10 ** ((-174 + 9 - 30) / 10) / 20e6
    shares_a_pilot = np.equal.outer(*[full.pilot.values] * 2)
    known = 20 * snr**2 / (20 * shares_a_pilot @ snr + 1)
    coherent = (snr @ (known / snr / np.sqrt(known.sum(axis=0))).T * shares_a_pilot) ** 2
    signal = np.diag(coherent)
    sinr = signal / (1 + snr.sum(axis=1) + coherent.sum(axis=1) - signal)
    assert_allclose(full.rate, np.log2(1 + sinr), 1e-4)
    fair = users.rate.sel(scheme="max-min")
    assert fair.min() > max(0.99 * fair.max(), full.rate.min())

    # A plain NumPy program of that model gives 0.11, and 0.55 if each link has its own shadowing.
    alone = {"sweep.scheme": None, "allocation": "examples.gallery.ngo.full_power"}
    pipeline.run(["examples/gallery/ngo.yaml", alone, "cluster=serial", "output=many"])
    least = pipeline.percentile_table(pipeline.open_results("many", "users"), 50, "least_rate")
    assert 0.08 < least.rate.item() < 0.15


def test_cells_have_equally_many_users_and_small_cells_take_the_best_station(entry):
    from examples.gallery import cells

    small = ["K=8", "pilots.count=2", "own.antennas=16", "sweep.realizations=2", "rtol=0.02"]
    rate = entry("cells", *small).rate
    central, weighted, plain = (rate.sel(scheme=s) for s in ("central", "local with LSFD", "local"))
    assert (
        (central > weighted) & (weighted > plain) & (central > rate.sel(scheme="small cells"))
    ).all()
    keys = {"realization": 0, "scheme": "cellular", "network": cells.drop}
    net = pipeline.load_network("outputs/cells", **keys)
    assert net.antennas.tolist() == [4] * 4
    assert net.gains().argmax(axis=1).tolist() == [0, 0, 1, 1, 2, 2, 3, 3]

    net, model = cells.drop(24, 3, antennas=16), {"link": "uplink", "bound": "estimated"}
    model |= {"precoder": "mmse", "pilots": sere.Pilots(6), "noise_dbm": -96}
    best, strongest = (
        sere.simulate(net, 3000, serving=s, **model).rate for s in (cells.best_rate, 1)
    )
    assert (best > strongest - 0.05).all()
    assert (best > strongest + 0.05).any()


def test_energy_efficiency_is_the_rate_over_the_power_model(entry, capsys):
    ds = entry("energy", "K=6", "sweep.own.active_stations=[20,40]", "sweep.realizations=2")
    assert (ds.efficiency.diff("own_active_stations") < 0).all()
    stations, mbit_s = ds.own_active_stations, 20 * 6 * ds.rate
    amplifiers = mbit_s / ds.efficiency - 1.625 * stations - 0.25 * ds.fronthaul
    assert ((amplifiers > 0) & (amplifiers < 1.001 * 0.2 * stations / 0.4)).all()
    assert_allclose(ds.fronthaul, mbit_s * stations / 1e3, 1e-6)  # with a pilot each, all serve all
    assert "Scheme & Mean rate & Efficiency & Fronthaul" in capsys.readouterr().out


def test_wmmse_beats_rzf_in_the_sum_and_leaves_more_users_out(entry):
    ds = entry("wmmse", "snr_db=[100,110]", "sweep.realizations=3", "sweep.fading_samples=20")
    wmmse, rzf, mr = (ds.sel(scheme=one) for one in ("WMMSE", "RZF", "MR"))
    assert ((wmmse.rate > rzf.rate) & (rzf.rate > mr.rate)).all()
    assert wmmse.outage.sel(snr_db=110).mean() > rzf.outage.sel(snr_db=110).mean()
    assert (ds.doubt == 0).all()  # its watts keep the limit
