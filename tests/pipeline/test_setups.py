"""A stack of the user's own gain matrices as the realizations."""

from pathlib import Path

import cloudpickle
import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io

import pipeline
import sere
from pipeline._clusters.client import ClientExecutor
from tests.support import assert_not_recomputed

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
STACK = 10 ** np.random.default_rng(0).uniform(-12, -8, (5, 3, 8))
SWEEP = ["network=sites", "network.gains=g.npy", "network.gains_unit=linear", "users=all"]
SWEEP += ["cluster=serial", "methods=[sere,monte_carlo]", "sweep.fading_samples=4", "output=out"]
SWEEP += ["network.gains_axes=[setup,user,station]"]


@pytest.fixture(autouse=True)
def stack(in_scratch_folder):
    np.save("g.npy", STACK)


def read(file="g.npy", **keywords):
    said = {"gains_unit": "linear", "gains_axes": "setup,user,station"}
    return sere.Network.from_files(gains=file, **said | keywords)


def test_each_format_gives_each_setup():
    matlabs = 10 * np.log10(STACK.T)
    io.savemat("g.mat", {"beta": matlabs, "K": 3, "L": 8})
    with h5py.File("g73.mat", "w", userblock_size=512) as file:
        file["beta"] = matlabs.T
    with h5py.File("g.h5", "w") as file:
        file["run/gain"] = STACK
    np.savez("g.npz", beta=STACK.mT, ap_pos=np.ones((5, 8, 2)), ue_pos=np.ones((5, 3, 2)))
    by_stations = {"gains_unit": "db", "gains_axes": "station,user,setup"}
    for setup in (0, 4):
        nets = [
            read(setup=setup),
            read("g.h5", setup=setup),
            read("g.npz", setup=setup, gains_variable="beta", gains_axes="setup,station,user"),
            read("g.mat", setup=setup, **by_stations),
            read("g73.mat", setup=setup, **by_stations),
        ]
        for net in nets:
            assert_allclose(net.gains(), STACK[setup], rtol=1e-12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "stack of 5 setups; choose one as setup=0 to 4"),
        ({"setup": 5}, "setup must be"),
        ({"setup": 0, "gains_axes": None}, "Set gains_axes"),
    ],
)
def test_a_setup_must_be_chosen(keywords, message):
    with pytest.raises(ValueError, match=message):
        read(**keywords)


def test_a_bad_value_is_found_in_its_setup():
    spoiled = STACK.copy()
    spoiled[3, 1, 6] = np.nan
    np.save("g.npy", spoiled)
    with pytest.raises(ValueError, match=r"the entry \(3, 1, 6\)"):
        read(setup=0)


@pytest.mark.parametrize("kind", [[], ["store.per_user=true"]], ids=["means", "dataset"])
def test_setups_are_the_realizations(kind):
    before = pipeline.run([*SWEEP, *kind, "sweep.realizations=2"]).load()
    ds = pipeline.run([*SWEEP, *kind]).load()
    assert_not_recomputed(before, ds)
    expected = [sere.estimate(read(setup=one), "sere").rate.mean() for one in range(5)]
    assert_array_equal(ds.rate.sel(estimator="sere").squeeze(), expected)
    with pytest.raises(pipeline.InputError, match="more than the 5 setups"):
        pipeline.run([*SWEEP, *kind, "sweep.realizations=6"])
    np.save("g.npy", STACK[[0, 1, 2, 4, 3]])
    with pytest.raises(pipeline.InputError, match=r"network.gains \(setups\)"):
        pipeline.run([*SWEEP, *kind])
    Path("g.npy").unlink()
    assert (pipeline.run(["out", "sweep.precoder=mmse"]).status.sel(precoder="mmse") == 1).all()
    assert_allclose(pipeline.load_network("out", realization=3).gains(), STACK[3], rtol=1e-15)


@pytest.mark.slow
def test_each_task_gets_only_its_own_setups(monkeypatch):
    many, sent = np.tile(STACK, (400, 1, 1)) * np.linspace(1, 2, 2000)[:, None, None], []
    np.save("g.npy", many)
    start, submit = ClientExecutor.start, ClientExecutor.submit
    monkeypatch.setattr(ClientExecutor, "start", lambda *a: (sent.append(a[1]), start(*a)))
    monkeypatch.setattr(ClientExecutor, "submit", lambda *a: (sent.append(a[1]), submit(*a)))
    ds = pipeline.run([*SWEEP, "methods=sere", "cluster=local"])
    assignment, *tasks = sent
    assert len(cloudpickle.dumps(assignment)) < many.nbytes / 10
    assert len(tasks) > 1
    assert_array_equal(np.concatenate([task.setups.gains for task in tasks]), many)
    assert ds.rate.squeeze()[-1] == sere.estimate(read(setup=1999), "sere").rate.mean()


def test_the_command_for_one_network_takes_a_setup(cli):
    flags = "estimate", "--gains", "g.npy", "--gains-unit", "linear"
    flags += "--gains-axes", "setup,user,station"
    assert "give --setup from 0 to 4" in cli(*flags).err
    assert f"mean rate {sere.rates(read(setup=2)).rate.mean():.3f}" in cli(*flags, "--setup", 2).out
