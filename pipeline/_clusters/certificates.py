"""TLS for a batch queue's cluster: the user's own Dask certificates, or new ones for this run."""

import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
from distributed import Security

from pipeline._errors import InputError

_ROLES = ("scheduler", "worker", "client")


def own_certificates() -> Security | None:
    """What Dask's configuration names, if it names any."""
    configured = Security()
    keys = ["ca_file", *(f"{role}_cert" for role in _ROLES)]
    if not any(getattr(configured, f"tls_{key}") for key in keys):
        return None
    files = {}
    for key in (*keys, *(f"{role}_key" for role in _ROLES)):
        value = getattr(configured, f"tls_{key}")
        name = "distributed.comm.tls." + ("ca-file" if key == "ca_file" else key.replace("_", "."))
        if not value and key in keys:
            raise InputError(f"Dask's configuration names some certificates, but not {name}")
        if value and "\n" not in value and not Path(value).expanduser().is_file():
            raise InputError(f"{name} in Dask's configuration: no such file, {value}")
        if value:
            files[f"tls_{key}"] = (
                value if "\n" in value else str(Path(value).expanduser().resolve())
            )
    return Security(require_encryption=True, **files)


@contextmanager
def run_security(shared: Path) -> Iterator[tuple[Security, dict[str, str]]]:
    """The driver's settings, and the files of a worker's, by the name of its option.

    Files that do not exist yet are written under `shared` for this user alone, and removed.
    """
    security = own_certificates() or Security.temporary()
    prefix = f"tls-{socket.gethostname()}-"
    shared.mkdir(parents=True, exist_ok=True)
    for left in shared.glob(f"{prefix}*"):  # by a driver that was killed
        owner = left.name.removeprefix(prefix).split("-")[0]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(left, ignore_errors=True)
    prefix += f"{psutil.Process().pid}-"
    with tempfile.TemporaryDirectory(prefix=prefix, dir=shared) as private:
        files = {}
        for key, value in security.get_tls_config_for_role("worker").items():
            if value and "\n" in value:
                (path := Path(private, f"{key}.pem")).touch(0o600)
                path.write_text(value, encoding="ascii")
                value = str(path)
            if value and key != "ciphers":
                files[f"--tls-{key.replace('_', '-')}"] = value
        yield security, files
