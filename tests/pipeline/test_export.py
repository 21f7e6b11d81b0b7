"""`sere export`."""

import codecs
import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io

import pipeline
from tests.support import SMALL

pytestmark = pytest.mark.filterwarnings("ignore::sere.AccuracyWarning")
SCHEMES = {
    "=RZF": {},
    "MR, β ≥ 2": {"precoder": "mr", "bound": "hardening", "allocation": "equal"},
    "bad 🙂": {"bound": "estimated"},
}


@pytest.fixture
def ds():
    given = [*SMALL, "users=all", "store.per_user=true", "sweep.network.wrap_around=[true,false]"]
    return pipeline.run([{"sweep.scheme": SCHEMES}, *given]).load()


@pytest.mark.parametrize("group", ["", "users"])
@pytest.mark.slow
def test_each_format_holds_the_values_labels_and_units(cli, ds, group):
    ds = pipeline.open_results("out", group).load().drop_vars("estimator")
    for suffix in ("mat", "nc", "npz", "csv"):
        done = cli("export", "out", f"r.{suffix}", "--group", group)
        assert done.status == 0
        assert "Warning: in" in done.out

    with xr.open_dataset("r.nc") as opened:
        xr.testing.assert_equal(opened, ds)
        assert opened.rate.units == "bit/s/Hz"

    with np.load("r.npz", allow_pickle=False) as arrays:
        dims = json.loads(arrays["dims"].item())["rate"]
        rate = xr.DataArray(arrays["rate"], {dim: arrays[dim] for dim in dims}, dims)
        xr.testing.assert_equal(rate, ds.rate)
        assert json.loads(arrays["units"].item())["rate"] == "bit/s/Hz"
        assert "large-system limit" in arrays["warnings"].item()

    assert_array_equal(io.loadmat("r.mat")["rate"], ds.rate)
    mat = io.loadmat("r.mat", simplify_cells=True)
    assert list(mat["scheme"]) == ["=RZF", "MR, β ≥ 2", r"bad \U0001f642"]
    assert "cluster" in json.loads(mat["config"])
    assert (tuple(mat["dims"]["rate"]), mat["units"]["rate"]) == (ds.rate.dims, "bit/s/Hz")

    table = pd.read_csv("r.csv")
    assert_allclose(table.rate, ds.rate.values.ravel(), rtol=1e-13)
    assert set(table.rate_units) == {"bit/s/Hz"}
    assert set(table.scheme) == {"'=RZF", "MR, β ≥ 2", "bad 🙂"}
    assert Path("r.csv").read_bytes().startswith(codecs.BOM_UTF8 + b"method,")  # for Excel
    assert Path("out/tables/rate.csv").read_bytes().startswith(codecs.BOM_UTF8)
    assert table.stderr[table.method == "sere"].isna().all()
    if not group:
        assert table.reason[table.status == "infeasible"].str.contains("needs link").all()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_octave_reads_the_labels(cli, ds):
    cli("export", "out", "r.mat")
    script = """
        s = load('r.mat'); index = num2cell(ones(1, numel(s.dims.rate)));
        index{strcmp(s.dims.rate, 'method')} = find(strcmp(s.method, 'sere'));
        index{strcmp(s.dims.rate, 'scheme')} = find(strcmp(s.scheme, 'MR, β ≥ 2'));
        index{strcmp(s.dims.rate, 'realization')} = find(s.realization == 2);
        printf('%.17g|%s|%s', s.rate(index{:}), s.units.rate, s.codes.status{2});
        printf('|%g|%s|%s', 1 ./ s.K, s.scheme{3}, s.config(end));
    """
    Path("check.m").write_text(script, "utf-8")
    rate, *texts = subprocess.check_output(["octave-cli", "check.m"], text=True).split("|")
    cell = {"scheme": "MR, β ≥ 2", "realization": 2, "network_wrap_around": False}
    assert float(rate) == ds.rate.sel(cell | {"method": "sere"}).item()
    assert texts == ["bit/s/Hz", "done", "0.05", r"bad \U0001f642", "}"]


@pytest.mark.parametrize(
    ("arguments", "limit", "message"),
    [
        (["r.xlsx"], None, "must end in one of .mat, .nc, .npz, .csv"),
        (["absent/r.nc"], None, "no such folder"),
        (["r.nc", "--variables", "rat"], None, "Did you mean 'rate'"),
        (["r.nc", "--group", "user"], None, "Did you mean 'users'"),
        (["r.csv", "--variables", "rate,sample_rate"], None, "one table cannot hold"),
        (["r.mat"], "MAX_MAT_VARIABLE_BYTES", "over the 2 GiB"),
        (["r.npz"], "MAX_LOADED_BYTES", "over the limit"),
        (["r.csv"], "MAX_CSV_ROWS", "rows is over the limit"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(cli, monkeypatch, arguments, limit, message):
    pipeline.run([*SMALL, "users=all", "store.per_user=true"])
    if limit:
        monkeypatch.setattr(f"pipeline._report.export.{limit}", 5)
    done = cli("export", "out", *arguments)
    assert (done.status, message in done.err) == (2, True)
    assert [path.name for path in Path().iterdir()] == ["out"]


def test_a_file_is_replaced_only_on_request_and_gaps_are_named(cli):
    pipeline.run([*SMALL, "shard=1/3"])
    Path("r.csv").write_text("mine")
    assert "add --overwrite" in cli("export", "out", "r.csv").err
    assert Path("r.csv").read_text() == "mine"
    assert "4 cells are pending" in cli("export", "out", "r.csv", "--overwrite").out
    assert Path("r.csv").read_bytes().startswith(b"method,")  # plain text needs no mark


@pytest.mark.parametrize("suffix", ["mat", "nc", "npz", "csv"])
def test_any_reason_of_a_failure_can_be_written(cli, suffix):
    def failing(net, moments, rng):
        raise ValueError("é\0\udcff🙂")

    with pytest.warns(pipeline.FailedCellsWarning):
        pipeline.run([*SMALL, {"allocation": failing}])
    assert cli("export", "out", f"r.{suffix}").status == 0
    read = {
        "mat": lambda: io.loadmat("r.mat", simplify_cells=True)["codes"]["reason"],
        "nc": lambda: json.loads(xr.load_dataset("r.nc").reason.reasons)[0],
        "npz": lambda: json.loads(np.load("r.npz")["codes"].item())["reason"][0],
        "csv": lambda: pd.read_csv("r.csv").reason[0],
    }
    assert read[suffix]().startswith(r"ValueError: é\x00\udcff")


@pytest.mark.parametrize("room", [300, 20_000])
@pytest.mark.slow
def test_netcdf_on_a_full_disk_gives_one_message(room):
    pipeline.run([*SMALL, "sweep.fading_samples=1000"])
    done = subprocess.run(
        [sys.executable, "-m", "pipeline", "export", "out", "r.nc"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},  # the limit would cut those files short
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count("sere: "), "Traceback" in done.stderr) == (
        1,
        1,
        False,
    )
    assert done.stderr.startswith("sere: r.nc cannot be written")
    assert [path.name for path in Path().iterdir()] == ["out"]
