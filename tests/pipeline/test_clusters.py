import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client

import pipeline
from tests.support import (
    LONG,
    ROOT,
    SMALL,
    assert_not_recomputed,
    assert_same_rates,
    done_cells,
    run,
    self_signed,
    wait_for,
)


@pytest.mark.slow
def test_a_remote_scheduler_and_a_callers_client(start_cluster, spawn):
    address, scheduler = start_cluster()
    remote = ["cluster=remote", f"cluster.address={address}"]
    assert_same_rates(run(*remote), run("output=serial"))
    shutil.copy(ROOT / "examples/stations.csv", ".")
    sites = [*SMALL[4:], "network=sites", "network.stations=stations.csv", "sweep.M=2"]
    with Client(address, set_as_default=False) as client:
        ds = pipeline.run([*sites, "output=sites"], client=client)
        assert client.submit(abs, -1).result() == 1
    assert_same_rates(ds, pipeline.run([*sites, "cluster=serial", "output=sites_serial"]))
    assert not list(Path("elsewhere").iterdir())

    driver = spawn("pipeline", "run", *LONG, *remote, "sweep.realizations=5000", "output=cut")
    wait_for(lambda: done_cells("cut"))
    scheduler.kill()
    assert driver.wait(90) == 1
    assert "the cluster stopped working" in driver.log.read_text()


@pytest.mark.slow
def test_a_scheduler_is_found_through_its_file(start_cluster):
    start_cluster()
    assert_same_rates(
        run("cluster=remote", "cluster.scheduler_file=scheduler.json"), run("output=b")
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["cluster.scheduler_file=a.json", "cluster.address=127.0.0.1:1"], "not both"),
        (["cluster.scheduler_file=none.json"], "none.json cannot be read (No such file"),
        (["cluster.scheduler_file=a.json"], "a.json is not the JSON with an address"),
    ],
)
def test_a_scheduler_that_is_not_named_rightly(cli, monkeypatch, keys, cause):
    monkeypatch.setattr("pipeline._clusters.client.PATIENCE_SECONDS", 0)
    Path("a.json").write_text("[]")
    status, _, err = cli("run", *SMALL, "cluster=remote", *keys)
    assert (status, cause in err) == (2, True)


def test_workers_of_another_version_are_refused(start_cluster, cli, tmp_path):
    for package in ("sere", "pipeline"):
        shutil.copytree(
            ROOT / package, f"old/{package}", ignore=shutil.ignore_patterns("__pycache__")
        )
    with Path("old/sere/__init__.py").open("a") as file:
        file.write('__version__ = "0.0.1"\n')
    address, _ = start_cluster(environment={"PYTHONPATH": str(tmp_path / "old")})
    status, _, err = cli("run", *SMALL, "cluster=remote", f"cluster.address={address}")
    assert status == 2
    assert "0.0.1" in err
    assert not Path("out").exists()


def test_a_worker_with_another_python_is_refused_with_that_cause(start_cluster, cli):
    """`make test-versions` repeats this with a second real Python."""
    Path("other.py").write_text("import platform\nplatform.python_version_tuple = lambda: '32'")
    preload = {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(Path("other.py").absolute())])}
    address, _ = start_cluster(environment=preload)
    status, _, err = cli("run", *SMALL, "cluster=remote", f"cluster.address={address}")
    assert (status, "a worker runs Python 3.2, and this driver Python 3." in err) == (2, True)


@pytest.mark.slow
def test_dasks_tls_settings_are_honoured(start_cluster, spawn, tmp_path, cli):
    pem = self_signed(tmp_path / "both.pem")
    address, _ = start_cluster(
        "tls", options=["--tls-ca-file", pem, "--tls-cert", pem, "--tls-key", pem]
    )
    arguments = ["run", *SMALL, "cluster=remote", f"cluster.address={address}"]
    assert cli(*arguments).status == 2
    settings = {
        f"DASK_DISTRIBUTED__COMM__TLS__{key}": pem
        for key in ("CA_FILE", "CLIENT__CERT", "CLIENT__KEY")
    }
    assert spawn("pipeline", *arguments, env=os.environ | settings).wait(120) == 0
    assert done_cells() == 6


@pytest.mark.slow
def test_an_s3_output_locks_resumes_and_reports(spawn, cli, s3):
    url = "s3://bucket/run"
    driver = spawn("pipeline", "run", *LONG, "sweep.realizations=5000", f"output={url}")
    wait_for(lambda: done_cells(url))
    status, _, err = cli("run", *SMALL, f"output={url}")
    assert (status, f"process {driver.pid}" in err) == (2, True)
    driver.kill()
    driver.wait()
    before = pipeline.open_results(url).isel(realization=slice(3)).load()
    after = pipeline.run([*SMALL, "sweep.K=[20,160]", f"output={url}"]).isel(realization=slice(3))
    assert_not_recomputed(before, after)
    assert_same_rates(after.sel(K=[20], fading_sample=range(4)), run())
    assert cli("report", url).status == 0
    keys = {item["Key"] for item in s3.list_objects_v2(Bucket="bucket")["Contents"]}
    assert {"run/report.html", "run/tables/error.csv"} <= keys
    assert "run/.lease" not in keys
    assert cli("run", *SMALL, "output=s3://no-such-bucket/run").status == 2


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="concerns glibc's allocator")
def test_a_worker_does_not_fault_in_each_block_anew():
    code = """
import resource, numpy as np
for _ in range(2):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        np.ones(2**17)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
    import sere
"""
    as_dask_starts_it = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=as_dask_starts_it)
    without, kept = map(int, printed.split())
    assert kept < without / 10
