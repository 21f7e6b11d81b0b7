"""Sweeps under Rician fading, with heights, and on the user's own channels."""

import shutil
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pipeline
import sere
from pipeline._clusters.client import ClientExecutor
from tests.support import ROOT, SMALL, assert_not_recomputed, run, unpack_sample

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
UPLINK = ["link=uplink", "users=all", "pilots.count=4", "network.antennas=4", "network.side_m=400"]
H = np.random.default_rng(0).standard_normal((4, 30, 3, 4, 2, 2)).view(complex)[..., 0] * 1e-5
AXES = "setup,sample,user,station,antenna"
OWN = ["cluster=serial", "output=out", "network=sites", "network.channels=h.npy"]
OWN += [f"network.channels_axes='{AXES}'"]
DRAWING = """
def draw(samples, rng):
    return 1e-5 * (rng.standard_normal((samples, 3, 16)).view(complex) + {mean})
"""


def seed_of(net, realization):
    return pipeline.cell_seed(0, beta=round(net.N / net.K, 6), K=net.K, realization=realization)


@pytest.mark.parametrize("kind", [[], ["experiment=dataset"]])
def test_each_key_is_an_axis_and_each_cell_is_the_librarys(kind):
    axes = ["sweep.network.rician_k_db=[null,9]", "sweep.network.rician_phase=[random,fixed]"]
    axes += ["sweep.pilots.estimator=[mmse,lmmse,ls]", "sweep.network.rician_k_db_per_m=[0,-0.03]"]
    keys = ["pathloss=umi", "network.antenna_spacing=0.4", "sweep.realizations=2"]
    ds = run(*kind, *UPLINK, *axes, *keys).squeeze().sel(realization=1)
    assert ds.network_rician_k_db_per_m.units == "dB/m"
    for k_db, phase, estimator in [
        (9, "random", "mmse"),
        (9, "fixed", "ls"),
        (np.nan, "fixed", "lmmse"),
    ]:
        point = {"network_rician_k_db": k_db, "network_rician_phase": phase}
        point["network_rician_k_db_per_m"] = -0.03
        seed, cell = pipeline.cell_seed(0, beta=3, K=20, realization=1), ds.sel(point)
        rician = sere.Rician(9, -0.03, phase, spacing=0.4) if k_db == 9 else None
        made = sere.Network.random(
            2, 3, 20, seed, antennas=4, side_m=400, pathloss=sere.pathloss.UMi(), rician=rician
        )
        model = {"link": "uplink", "pilots": sere.Pilots(4, estimator=estimator)}
        stored = cell.rate.sel(pilots_estimator=estimator, estimator="monte_carlo")
        for net in (made, pipeline.load_network("out", realization=1, **point)):
            assert_allclose(sere.simulate(net, 4, seed, **model).rate.mean(), stored, rtol=1e-6)
        status = cell.status.sel(pilots_estimator=estimator, estimator="sere")
        assert status == (2 if phase == "fixed" and rician else 1)


@pytest.mark.parametrize(("phase", "method"), [("random", "sere"), ("fixed", "monte_carlo")])
def test_a_dataset_keeps_the_local_downlinks_moments(phase, method):
    keys = ["experiment=dataset", "store.moments=true", "processing=local", "bound=hardening"]
    keys += ["network.rician_k_db=9", f"network.rician_phase={phase}", f"methods={method}"]
    ds = run(*keys, *UPLINK[1:], "precoder=mr", "sweep.fading_samples=400").squeeze()
    (moments,) = pipeline.moment_batches("out")
    assert_allclose(moments.rate(moments.power_w).mean(axis=1), ds.rate, rtol=1e-5)


def test_a_sweep_that_no_method_can_rate_is_refused():
    for keys, message in [
        (["network.rician_k_db=9", "network.rician_phase=fixed", "methods=sere"], "rician_phase"),
        (["pilots.estimator=ls", "bound=estimated", "methods=auto"], "needs MMSE estimates"),
        (
            ["network.rician_k_db=9", "network.antennas=200", "sweep.beta=10"],
            "at most 128 antennas",
        ),
        (["network.rician_phase=still"], "unknown phase"),
    ]:
        with pytest.raises(pipeline.InputError, match=message):
            run(*UPLINK, *keys)
    np.save("g.npy", np.full((3, 4), 1e-9))
    gains = [
        "network=sites",
        "network.gains=g.npy",
        "network.gains_unit=linear",
        "network.gains_axes=[user,station]",
        "users=all",
    ]
    gains += ["cluster=serial", "output=out", "network.rician_k_db=9", "methods=auto"]
    with pytest.raises(pipeline.InputError, match="rician_k_db needs the positions"):
        pipeline.run([*gains, "network.antennas=2"])
    assert (pipeline.run(gains).status == 1).all()


def test_keys_of_a_line_of_sight_that_is_not_there_are_named(cli):
    said = cli("plan", *SMALL, "network.rician_phase=fixed", "pilots.estimator=ls")
    assert "without network.rician_k_db the fading is Rayleigh" in said.out + said.err
    assert "pilots.estimator changes no cell" in said.out + said.err


def test_a_released_store_gains_the_axis():
    unpack_sample("format3", "out")
    before = pipeline.open_results("out").load()
    after = pipeline.run(["out", "cluster=serial", "sweep.network.rician_k_db=[null,10]"]).load()
    rayleigh, rician = (after.sel(network_rician_k_db=one, drop=True) for one in (np.nan, 10))
    assert_not_recomputed(before, rayleigh)
    assert (rician.rate != rayleigh.rate).where(before.status == 1).all()
    assert (rician.status == 1).any()


def test_the_preset_is_exact_and_draws_its_figure(cli):
    ds = pipeline.run(["experiment=rician", "cluster=serial", "output=out", "sweep.realizations=2"])
    assert not ds.error.any()
    rate = ds.rate.mean("realization").squeeze()
    assert (rate.diff("network_station_count").sel(lsfd="optimal") > 0).all()
    assert (rate.sel(lsfd="optimal") > rate.sel(lsfd="none")).all()
    # LSFD makes up for any scale of a single antenna's estimate.
    assert_allclose(*(rate.sel(lsfd="optimal", pilots_estimator=one) for one in ("ls", "lmmse")))
    assert cli("report", "out").status == 0
    assert Path("out/figures/rate_vs_network_station_count.png").exists()


@pytest.mark.parametrize("kind", [[], ["experiment=dataset"]])
def test_real_sites_keep_their_heights_and_line_of_sight(kind):
    Path("sites.csv").write_text("x_m,y_m,height\n0,0,20\n300,0,35\n0,300,12\n250,280,25\n")
    keys = [*kind, "cluster=serial", "output=out", "network=sites", "network.stations=sites.csv"]
    keys += ["M=1", "K=5", "sweep.realizations=2", "network.antennas=4", "methods=sere_corrected"]
    keys += ["pathloss=uma", "network.rician_k_db=9"]
    ds = pipeline.run(keys)
    with pytest.raises(pipeline.InputError, match=r"network.stations \(heights\)"):
        pipeline.run([*keys, "network.heights=false"])
    Path("sites.csv").unlink()
    net = pipeline.load_network("out", realization=1)
    assert net.station_heights_m.tolist() == [20, 35, 12, 25]
    assert net.k_factor().any()
    rate = sere.estimate(net, "sere_corrected").rate.mean()
    assert_allclose(rate, ds.rate.squeeze()[1], rtol=1e-6)
    assert (pipeline.run(["out", "cluster=serial", "sweep.realizations=3"]).status == 1).all()


def own_network(setup):
    return sere.Network.from_channels(H[setup].reshape(30, 3, 8), 2)


def test_a_files_setups_are_the_realizations_and_all_samples_count(cli):
    np.save("h.npy", H)
    ds = pipeline.run([*OWN, "rtol=0.1"]).squeeze()
    assert ds.method == "auto"
    assert (ds.auto_samples == 30).all()
    assert_allclose(ds.rate, [sere.simulate(own_network(i)).rate.mean() for i in range(4)])
    assert cli("report", "out").status == 0
    assert "path loss" not in Path("out/report.html").read_text("utf-8").split("<h2")[1]


@pytest.mark.slow
def test_own_channels_go_with_pilots_serving_power_control_and_own_functions():
    def halved(net, moments, rng):
        return moments.power_w / 2

    np.save("h.npy", H)
    keys = [*OWN, "experiment=dataset", "methods=[sere,monte_carlo]"]
    keys += ["pilots.count=2", "serving=2", "bound=hardening", "processing=local", "precoder=mr"]
    keys = [*keys, {"sweep": {"allocation": ["max_min", halved]}}]
    ds = pipeline.run(keys).squeeze()
    assert (ds.status.sel(estimator="sere") == 2).all()
    model = {"pilots": sere.Pilots(2), "serving": 2, "bound": "hardening", "processing": "local"}
    stored = ds.rate.sel(estimator="monte_carlo", realization=2)
    for net in (own_network(2), pipeline.load_network("out", realization=2)):
        for rule in ("max_min", halved):
            got = sere.simulate(net, 30, seed_of(net, 2), precoder="mr", allocation=rule, **model)
            label = next(
                one for one in ds.allocation.values if (one == "max_min") == (rule == "max_min")
            )
            assert_allclose(got.rate.mean(), stored.sel(allocation=label), rtol=1e-6)
    pipeline.run([*keys, "cluster=local", "output=on_workers"])
    xr.testing.assert_equal(*(pipeline.open_results(one, "users") for one in ("out", "on_workers")))


@pytest.mark.slow
def test_each_task_gets_only_its_own_channels(monkeypatch):
    many, sent = (
        np.tile(H[:, :4], (100, 1, 1, 1, 1)) * np.linspace(1, 2, 400).reshape(-1, 1, 1, 1, 1),
        [],
    )
    np.save("h.npy", many)
    start, submit = ClientExecutor.start, ClientExecutor.submit
    monkeypatch.setattr(ClientExecutor, "start", lambda *a: (sent.append(a[1]), start(*a)))
    monkeypatch.setattr(ClientExecutor, "submit", lambda *a: (sent.append(a[1]), submit(*a)))
    pipeline.run([*OWN, "methods=monte_carlo", "cluster=local"])
    assignment, *tasks = sent
    assert len(cloudpickle.dumps(assignment)) < many.nbytes / 10
    assert len(tasks) > 1
    assert_array_equal(
        np.concatenate([task.setups.channels for task in tasks]).ravel(), many.ravel()
    )


def test_a_store_goes_by_the_channels_values():
    np.save("h.npy", H)
    keys = [*OWN, "methods=monte_carlo"]
    before = pipeline.run([*keys, "sweep.realizations=2", "sweep.fading_samples=10"]).load()
    np.savez("moved.npz", G=H)
    Path("h.npy").unlink()
    with pytest.raises(pipeline.InputError, match="pass their file as channels=.*no such file"):
        pipeline.load_network("out", realization=1)
    assert pipeline.load_network("out", realization=1, channels="moved.npz").K == 3
    after = pipeline.run([*keys, "network.channels=moved.npz"])
    assert_array_equal(after.sample_rate[..., :2, :10], before.sample_rate)
    assert_allclose(after.rate.squeeze()[1], sere.simulate(own_network(1)).rate.mean())
    np.savez("moved.npz", G=H.conj() * np.exp(1j * np.arange(3)[:, None, None]))
    with pytest.raises(pipeline.InputError, match=r"network.channels \(values\)"):
        pipeline.run([*keys, "network.channels=moved.npz"])
    with pytest.raises(pipeline.InputError, match="holds other channels than the store was"):
        pipeline.load_network("out", realization=1)


@pytest.mark.slow
def test_a_function_gives_the_channels_and_an_edit_is_noticed(monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("tracer.py").write_text(DRAWING.format(mean=0))
    keys = [*OWN[:3], "network.channels=tracer.draw", "network.antennas=2", "pilots.count=2"]
    keys += ["methods=monte_carlo", "sweep.fading_samples=8"]
    ds = pipeline.run([*keys, "sweep.realizations=2", "cluster=local"])
    with pytest.raises(pipeline.InputError, match="pass that function as channels="):
        pipeline.load_network("out", realization=1)
    net = pipeline.load_network("out", realization=1, channels=sys.modules["tracer"].draw)
    got = sere.simulate(net, 8, seed_of(net, 1), pilots=sere.Pilots(2))
    assert_allclose(got.rate.mean(), ds.rate.squeeze()[1])
    assert (pipeline.run([*keys, "sweep.realizations=3"]).status == 1).all()
    Path("tracer.py").write_text(DRAWING.format(mean=0.5))
    del sys.modules["tracer"]
    with pytest.raises(pipeline.InputError, match="another version of tracer.draw"):
        pipeline.run([*keys, "sweep.realizations=4"])
    del sys.modules["tracer"]


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("sweep.fading_samples=31", "more than the 30 samples of network.channels"),
        ("sweep.realizations=5", "more than the 4 setups"),
        ("methods=sere", "sere does not apply to fading=your own channels"),
        ("network.rician_k_db=3", "network.channels replaces"),
        ("pathloss=umi", "network.channels replaces"),
        ("sweep.network.antennas=[1,2]", "fixes the antennas"),
        ("network.channels_axes=user", "channels_axes names 1 axes"),
        ("network.channels=missing.draw", "no missing.py"),
    ],
)
def test_bad_requests_are_refused_before_any_store(key, message):
    np.save("h.npy", H)
    with pytest.raises(pipeline.InputError, match=message):
        pipeline.run([*OWN, key])
    assert not Path("out").exists()


def test_the_command_line_rates_a_file_and_warns_of_unit_variance(cli):
    shutil.copy(ROOT / "tests/data/cases/measured/channel_samples_K_N.mat", "h.mat")
    flags = ["estimate", "--channels", "h.mat", "--channels-axes", "sample,user,antenna"]
    loud, right = cli(*flags), cli(*flags, "--noise-w", "0.1", "--rtol", "0.2", "--overwrite")
    assert loud.out.count("need a noise of their own") == 1
    assert (right.status, "Warning" in right.out) == (0, False)
    assert "10 samples, 4 users, 8 antennas" in right.out
    said = cli(
        "run", *OWN[:3], "network.channels=h.mat", "network.channels_axes=[sample,user,antenna]"
    )
    assert "need a noise of their own" in said.out + said.err
    assert pipeline.open_results("out").sizes["realization"] == 1


def test_each_realization_draws_its_users_from_the_files_positions():
    h = 1e-5 * np.random.default_rng(0).standard_normal((8, 50, 4, 2)).view(complex)[..., 0]
    np.save("places.npy", h)
    request = ["network=sites", "network.channels=places.npy", "cluster=serial", "output=out"]
    request += ["network.channels_axes=[subcarrier,user,antenna]", "store.per_user=true"]
    pipeline.run([*request, "K=[2,3]", "sweep.realizations=2"])
    ds = pipeline.run(["out", "sweep.realizations=5"]).load()
    every, drawn = (abs(h) ** 2).mean(axis=(0, 2)), set()
    for realization in range(5):
        net = pipeline.load_network("out", K=3, realization=realization)
        users = tuple(abs(every / net.gains() - 1).argmin(axis=1))
        expected = sere.simulate(sere.Network.from_channels(h[:, users], 4)).rate.mean()
        assert ds.rate.sel(K=3, realization=realization).item() == pytest.approx(expected, rel=1e-5)
        drawn.add(users)
    assert len(drawn) == 5


def test_a_sweep_notices_users_far_under_the_noise(cli):
    np.save("real.npy", np.full((1, 2, 4), 1e-5j))
    request = ["network=sites", "network.channels=real.npy", "cluster=serial", "output=out"]
    done = cli("run", *request, "network.channels_axes=[sample,user,antenna]", "snr_db=[0,10,20]")
    assert "far under the noise" in done.out + done.err
