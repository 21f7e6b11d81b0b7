"""The kernel's file lock, which some Lustre and NFS mounts do not have."""

import errno
from pathlib import Path

import filelock

_ENOTSUPP = 524  # Linux's own, which has no name in `errno`; Cray's file servers return it
_UNSUPPORTED = {
    errno.ENOSYS,
    errno.ENOLCK,
    errno.EOPNOTSUPP,
    errno.ENOTSUP,
    errno.EINVAL,
    _ENOTSUPP,
}


def acquire(path: Path, seconds: float = 0) -> filelock.BaseFileLock | None:
    """The held lock, or None on a disk without one. Raises `filelock.Timeout` if it stays taken."""
    # The fallback is a marker file, which a holder killed on another machine leaves for ever.
    lock = filelock.FileLock(path, timeout=seconds, fallback_to_soft=False)
    try:
        lock.acquire()
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        return None
    return lock
