"""Which version of its source files this process runs."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

PACKAGE = Path(__file__).parents[1]


def digest_of_files(files: Iterable[Path]) -> str:
    """As they are now, whichever line ends they have."""
    digest = hashlib.sha256()
    for path in sorted(files, key=Path.as_posix):
        with suppress(FileNotFoundError):  # an editor's lock, or an upgrade under way
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def digest_of_sources(package: Path) -> str:
    return digest_of_files(package.rglob("*.py"))


IMPORTED_DIGEST = digest_of_sources(PACKAGE)
"""Taken at import, since a notebook or a worker may outlive an upgrade."""
