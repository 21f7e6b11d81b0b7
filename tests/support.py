"""What the tests share."""

import math
import shutil
import socket
import ssl
import time
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import xarray as xr
from distributed import Client, Security

import pipeline
import sere
from pipeline._run import as_grown, joined
from pipeline._store import folder
from pipeline._store.folder import Folder
from pipeline._sweep.gaps import Gaps

ROOT = Path(__file__).parents[1]
SMALL = [
    "cluster=serial",
    "methods=[sere,monte_carlo]",
    "sweep.M=2",
    "sweep.beta=3",
    "sweep.K=20",
    "sweep.realizations=3",
    "sweep.fading_samples=4",
    "users=central",
    "output=out",
]
# Several seconds of work, in cells costly enough to be split over tasks.
LONG = [*SMALL, "sweep.K=160", "sweep.realizations=40", "sweep.fading_samples=240"]


# A power rule that changes nothing, and notes who ran it. It dawdles until `wanted` have.
WITNESS = """
import os, pathlib, time
def rule(net, moments, rng, folder, variable, wanted):
    pathlib.Path(folder, os.environ[variable]).touch()
    if len(os.listdir(folder)) < wanted:
        time.sleep(0.1)
    return moments.power_w
"""


def witnessed(variable, wanted):
    """Arguments of a sweep whose workers leave that environment variable's value in `seen`."""
    Path("witness.py").write_text(WITNESS)
    Path("seen").mkdir()
    own = {"folder": Path("seen").absolute(), "variable": variable, "wanted": wanted}
    keys = [f"own.{key}={value}" for key, value in own.items()]
    return [*SMALL, "methods=sere", "sweep.realizations=200", "allocation=witness.rule", *keys]


def seen():
    return sorted(path.name for path in Path("seen").iterdir())


def with_the_papers_law(*positions, **keywords):
    return sere.Network.from_positions(*positions, pathloss=sere.pathloss.ThreeSlope(), **keywords)


def plain_limit(net, **model):
    return sere.estimate(net, "sere", **model)


def run(*overrides, tables=False, **keywords):
    """Writing the `tables` takes as long as the sweep, and few tests read those files."""
    with nullcontext() if tables else mock.patch("pipeline._report.formats.save_tables"):
        return pipeline.run([*SMALL, *overrides], **keywords).load()


def gaps_of(study):
    return Gaps(study, as_grown(*joined(study)))


def unpack_sample(name, folder):
    """A run's folder as a release wrote it. Never regenerate one."""
    shutil.unpack_archive(ROOT / "tests/data" / f"{name}.zip", folder)


def assert_same_rates(one, other):
    names = ["rate", "sample_rate", "status"]
    xr.testing.assert_equal(one[names], other[names])


def assert_not_recomputed(before, after):
    """A recomputed cell would have another time."""
    done = before.status == 1
    assert done.any()
    xr.testing.assert_equal(
        after.seconds.reindex_like(before).where(done), before.seconds.where(done)
    )


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return found


def done_cells(path="out"):
    try:
        return int((pipeline.open_results(path).status == 1).sum())
    except pipeline.InputError:
        return 0


def workers_of(process):
    children = psutil.Process(process.pid).children(recursive=True)
    return [child for child in children if "spawn_main" in " ".join(child.cmdline())]


def all_ended(processes):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(alive, processes))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def self_signed(path):
    """One file that is its own authority, certificate and key."""
    security = Security.temporary()
    path.write_text(security.tls_client_key + security.tls_client_cert)
    return str(path)


def is_turned_away(address):
    """Both without TLS, and with a certificate of one's own."""
    for protocol, security in (("tcp", None), ("tls", Security.temporary())):
        with suppress(OSError):
            target = f"{protocol}://{address.partition('://')[2]}"
            Client(target, security=security, timeout=2, set_as_default=False).close()
            return False
    # Nor may a client that trusts any scheduler, and shows no certificate, get an answer.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    port = int(address.rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port), 10) as plain:
        try:
            with context.wrap_socket(plain) as connection:
                return not connection.recv(1)
        except (ssl.SSLError, ConnectionError):
            return True


class FailingDisk:
    """Takes `room` more writes, and then raises `error`."""

    def __init__(self, monkeypatch, error):
        self.room, write = math.inf, folder._write_new

        def limited(*arguments):
            self.room -= 1
            if self.room < 0:
                raise error
            write(*arguments)

        monkeypatch.setattr(folder, "_write_new", limited)


def assert_same_store(one, other):
    """Every value of every group, to the last bit; also as plain xarray reads them."""
    tree = xr.open_datatree(f"{one}/results.zarr", engine="zarr", consolidated=False)
    for group in ("", *tree.children):
        ours, theirs = (
            pipeline.open_results(path, group).drop_vars("seconds", errors="ignore").load()
            for path in (one, other)
        )
        xr.testing.assert_equal(ours, theirs)
        plain = xr.open_zarr(f"{one}/results.zarr", group=group, consolidated=False, chunks=None)
        for name, values in ours.data_vars.items():
            np.testing.assert_array_equal(plain[name].sortby(list(values.dims)), values)


class Killed(BaseException):
    pass


@contextmanager
def dying_after(steps, error=Killed):
    """Every change of a run's folder is a step. After the last, not even tidying up happens."""
    left = iter(range(steps))

    def counted(real):
        def change(self, name, *rest):
            if not name.startswith(".lease") and next(left, None) is None:
                raise error
            return real(self, name, *rest)

        return change

    move_one = counted(lambda self, source, target, move=Folder.move: move(self, {source: target}))
    changes = {
        name: counted(getattr(Folder, name))
        for name in ("write", "create", "delete", "delete_folder")
    }

    def move(self, targets):
        for pair in targets.items():
            move_one(self, *pair)

    with mock.patch.multiple(Folder, move=move, **changes), suppress(Killed, pipeline.RunError):
        yield
