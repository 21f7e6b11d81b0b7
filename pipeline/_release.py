"""Which code of ours runs, and on which libraries."""

import json
import platform
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import sere
from sere._internal import sources

_PACKAGE = Path(__file__).parent
_LIBRARIES = ("numpy", "scipy", "numba", "scikit-learn", "dask", "xarray", "zarr", "hydra-core")
_DIGEST = sources.IMPORTED_DIGEST[:6] + sources.digest_of_sources(_PACKAGE)[:6]
RELEASE = f"{sere.__version__}+{_DIGEST}"
"""With a digest of the source, since two checkouts may share a version number."""


@cache
def versions() -> dict[str, str]:
    """As a store keeps them."""
    found = {"sere": sere.__version__, "source": _DIGEST}
    found |= {"commit": commit} if (commit := _commit()) else {}
    found |= {"python": platform.python_version()}
    return found | {name: metadata.version(name) for name in _LIBRARIES}


def _commit() -> str | None:
    """Of a checkout, or of an installation from a git URL."""
    with suppress(OSError, subprocess.SubprocessError, ImportError, KeyError):
        if (_PACKAGE.parent / ".git").exists():
            command = ["git", "-C", str(_PACKAGE.parent), "rev-parse", "HEAD"]
            return subprocess.run(
                command, capture_output=True, text=True, check=True
            ).stdout.strip()
        origin = metadata.distribution("sere").read_text("direct_url.json")
        return str(json.loads(origin or "{}")["vcs_info"]["commit_id"])
    return None
