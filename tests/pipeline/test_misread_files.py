"""Files that could be misread give their right rate, or say what is wrong with them."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io

import pipeline
import sere
from tests.support import ROOT

STACK = "--gains stack_with_positions.npz --gains-variable beta --gains-unit linear --setup 0"
SNR = "--gains linear_snr.mat --gains-axes setup,station,user --setup 0"
MAP = "--gains radio_map.npy --gains-unit linear --antennas 64"
ROWS = "--gains-axes user,station --gains"
CELLS = f"{ROWS} ray_tracer_cells.csv --gains-unit linear"
BOOK = (
    "--gains book_workspace_R.mat --gains-variable gainOverNoisedB --gains-unit db_over_noise "
    "--gains-axes station,user --antennas 2 --correlation"
)
SWEEP = [
    "network=sites",
    "network.gains_unit=linear",
    "users=all",
    "methods=sere",
    "cluster=serial",
]


@pytest.fixture(autouse=True)
def files(in_scratch_folder):
    shutil.copytree(ROOT / "tests/data/cases/measured", ".", dirs_exist_ok=True)


@pytest.fixture
def estimate(cli):
    """The mean rate, or None after a refusal; and what it said beside the estimator's doubts."""

    def run(flags):
        status, out, err = cli(
            "estimate", "--antennas", 4, "--method", "sere", *shlex.split(flags), "--overwrite"
        )
        said = [one for one in re.findall("Warning: .*", out) if "large-system" not in one]
        return None if status else float(re.search(r"mean rate (\S+)", out)[1]), "".join(
            said
        ) + err.partition("sere: ")[2]

    return run


@pytest.mark.parametrize(
    ("flags", "rate"),
    [
        (f"{STACK} --gains-axes setup,station,user", 7.697),
        (f"{SNR} --gains-unit linear --noise-w 1", 1.460),
        (f"{SNR} --gains-unit snr", 1.460),
        (f"{MAP} --gains-axes station,user,user", 4.529),
        (f"{ROWS} radio_map_right.npy --gains-unit linear --antennas 64", 4.529),
        (f"{ROWS} loss_only.npy --gains-unit loss_db", 4.344),
        (f"{ROWS} rx_power_headings.csv --gains-unit db", 4.344),
        (f"{CELLS} --gains-columns 'path_gain*'", 4.021),
        (f"{BOOK} book_workspace_R.mat --correlation-axes antenna,antenna,station,user", 4.968),
        (f"{BOOK} book_workspace_R.mat", 4.968),
        (f"{BOOK} book_R_converted.mat --correlation-variable R", 4.968),
    ],
)
def test_a_file_that_is_read_rightly_gets_no_warning(estimate, flags, rate):
    assert estimate(flags) == (rate, "")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (STACK, "beta of shape .* Set gains_axes"),
        (f"{SNR} --gains-unit linear", "exceed 0 dB.*snr for gains over the noise"),
        (
            f"{ROWS} linear_outlier.npy --gains-unit linear",
            "over 0 dB, far above all others.*1 of 24",
        ),
        ("--stations degrees_as_xy.csv --K 6 --M 1", "7 x 5 m .* may be degrees.*EPSG:4326"),
        (f"{MAP} --setup 0", r"axes of \(3, 8, 10\).*station,user,user"),
        (f"{ROWS} loss_only.npy --gains-unit db", "loss_db for path losses"),
        (f"{ROWS} loss_only.npy --gains-unit linear", "exceed 0 dB.*loss_db"),
        (f"{ROWS} loss_only.npy --gains-unit db_over_noise", "over 0 dB.*loss_db"),
        (f"{ROWS} rx_power_headings.csv --gains-unit loss_db", "over 0 dB, as would most others"),
        (f"{ROWS} rx_power_headings.csv --gains-unit db_over_noise", "no receiver could hear"),
        (CELLS, "set gains_columns"),
        (
            f"{ROWS} gains_in_cells.mat --gains-unit linear --gains-variable Beta",
            "Cell arrays.*from_gains",
        ),
        (f"{ROWS} channel_text.txt --gains-unit linear", "complex numbers are no gains"),
        (f"{MAP} --gains-axes station,user", r"\(3, 8, 10\), and gains_axes names 2 axes"),
        (f"{MAP} --gains-axes station,y,x", "'y', which is none of"),
    ],
)
def test_a_misread_file_names_its_cause(estimate, flags, cause):
    assert re.search(cause, estimate(flags)[1])


def of_gains(file, **keys):
    return sere.Network.from_files(
        gains=file, **{"gains_unit": "linear", "gains_axes": "user,station"} | keys
    )


def test_stated_axes_give_what_numpy_does():
    values = np.random.default_rng(0).uniform(1e-12, 1e-9, (3, 1, 4, 2, 5))
    np.save("g.npy", values)
    net = of_gains("g.npy", gains_axes=["User", "stations", "setup", "user"], setup=1)
    assert_allclose(net.gains(), values[:, 0, :, 1].swapaxes(1, 2).reshape(15, 4))
    io.savemat("g.mat", {"g": values[:, 0, :, 0, 0], "pos": np.ones((3, 2))})
    net = of_gains("g.mat", gains_variable="g", gains_axes="station,user")
    assert_allclose(net.gains(), values[:, 0, :, 0, 0].T)
    assert of_gains("g.mat", gains_variable="g", gains_axes="user,station,setup").K == 3
    np.savetxt("g.csv", values[:, 0, :, 0, 0], delimiter=",")
    assert_allclose(of_gains("g.csv", gains_axes="station,user").gains(), values[:, 0, :, 0, 0].T)


def test_a_row_of_units_does_not_replace_the_headings():
    headings, *rows = Path("ray_tracer_cells.csv").read_text().splitlines()
    Path("units.csv").write_text("\n".join([headings, "-,m,m,m,m2,-,-,-,dBm", *rows]))
    nets = (
        of_gains(f"{name}.csv", gains_columns="path*") for name in ("units", "ray_tracer_cells")
    )
    assert_allclose(*(net.gains() for net in nets))


def test_losses_have_marks_for_no_path_too():
    losses = np.load("loss_only.npy")
    losses[[1, 4], [0, 2]] = -1
    np.save("marked.npy", losses)
    with pytest.raises(ValueError, match="set gains_missing=-1"):
        of_gains("marked.npy", gains_unit="loss_db")
    found = of_gains("marked.npy", gains_unit="loss_db", gains_missing=-1).gains()
    assert_allclose(found, np.where(losses < 0, 0, 10 ** (-losses / 10)))


def test_a_sweep_and_the_library_warn_too(cli):
    with pytest.warns(sere.FileWarning, match="exceed 0 dB"):
        of_gains("loss_only.npy")
    keys = ["network.gains=loss_only.npy", "network.gains_axes=[user,station]", "output=losses"]
    assert "exceed 0 dB" in cli("run", *SWEEP, *keys).err
    assert "exceed 0 dB" in cli("status", "losses").out
    keys = ["network.gains=radio_map.npy", "network.antennas=64"]
    found = pipeline.run([*SWEEP, *keys, "network.gains_axes=[station,user,user]"])
    assert_allclose(found.rate, 4.529, atol=5e-4)


@pytest.mark.parametrize(
    ("corner", "side", "heading", "warns"),
    [
        ((0, 0), 7, "x,y", True),  # kilometres
        ((-124, 25), 24, "x,y", True),
        ((-124, 25), 24, "x_m,y_m", False),
        ((0, 0), 30, "x,y", False),
        ((-40, -40), 80, "x,y", False),
        ((5000, 3000), 1000, "x,y", False),
    ],
)
def test_only_an_extent_that_no_network_has_is_warned_of(estimate, corner, side, heading, warns):
    points = corner + side * np.random.default_rng(0).random((12, 2))
    np.savetxt("sites.csv", points, delimiter=",", header=heading, comments="")
    assert bool(estimate("--stations sites.csv --K 6 --M 1")[1]) == warns


def test_an_hdf5_file_that_is_being_written_is_in_use(estimate):
    code = "import h5py; f = h5py.File('g.h5', 'w'); f['g'] = [[1.0]]; f.flush(); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", code], **pipes) as writer:
        writer.stdout.readline()
        assert "g.h5 is in use" in estimate("--gains g.h5 --gains-unit linear")[1]
        writer.communicate(b"\n")


def test_a_stack_of_positions_is_refused_by_its_shape(estimate):
    np.save("users.npy", np.ones((5, 20, 2)))
    assert "of shape (5, 20, 2)" in estimate("--users users.npy --stations degrees_as_xy.csv")[1]


def test_a_stack_of_single_users_is_setups():
    np.save("g.npy", gains := np.random.default_rng(0).uniform(1e-12, 1e-10, (7, 1, 12)))
    found = pipeline.run([*SWEEP, "network.gains=g.npy", "network.gains_axes=[setup,user,station]"])
    each = [sere.estimate(sere.Network.from_gains(one), "sere").rate.item() for one in gains]
    assert_allclose(found.rate.squeeze(), each, rtol=1e-5)
