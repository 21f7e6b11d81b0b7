"""One run at a time per output, and a dead run blocks nothing."""

import hashlib
import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import filelock
import psutil

from pipeline import _flock
from pipeline._errors import InputError, RunError
from pipeline._store.folder import Folder

RENEW_SECONDS = 3.0
LEASE_SECONDS = 20.0
_LOCK, _LEASE = ".lock", ".lease"
_log = logging.getLogger("pipeline")


def hold(folder: Folder) -> AbstractContextManager[Callable[[], None]]:
    """Yields a check to call before writing, which raises if the lock has been lost."""
    return _file_lock(folder) if folder.is_local else _Lease(folder).held()


def _busy(folder: Folder, owner: str = "") -> InputError:
    return InputError(
        f"another run{owner} is writing to {folder}; wait for it, stop it, or choose another output"
    )


@contextmanager
def _file_lock(folder: Folder) -> Iterator[Callable[[], None]]:
    """The kernel drops this lock when its process dies."""
    Path(folder.root).mkdir(parents=True, exist_ok=True)
    try:
        lock = _flock.acquire(Path(folder.path(_LOCK)))
    except filelock.Timeout:
        raise _busy(folder) from None
    if lock is None:
        with _Lease(folder).held(folder.clear_scratch) as check:
            yield check
        return
    try:
        folder.clear_scratch()
        yield lambda: None
    finally:
        lock.release()


class _Lease:
    """A file that its holder keeps rewriting. Others watch it change, so no clocks need agree."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._token = folder, uuid.uuid4().hex
        self._stop = threading.Event()
        self._turn = threading.Lock()

    def _content(self) -> bytes:
        owner = {"host": socket.gethostname(), "pid": os.getpid(), "token": self._token}
        return json.dumps({**owner, "renewed": time.time()}).encode()

    def _is_ours(self) -> bool:
        return self._token.encode() in (self._folder.read(_LEASE) or b"")

    def _outlast(self, seen: bytes) -> bool:
        """Wait until the lease's holder is known to be dead. False if it has given it up."""
        try:
            owner = json.loads(seen)
            host, pid = owner["host"], int(owner["pid"])
        except (ValueError, KeyError, TypeError):
            host, pid = "an unknown host", 0
        # Containers can share a host name but not process ids, so even then watch for a while.
        gone = host == socket.gethostname() and not psutil.pid_exists(pid)
        patience = 2 * RENEW_SECONDS if gone else LEASE_SECONDS
        _log.info("Checking for up to %.0f s whether the last run still lives", patience)
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            time.sleep(min(0.25, patience))
            if (now := self._folder.read(_LEASE)) is None:
                return False
            if now != seen:
                raise _busy(self._folder, f" (process {pid} on {host})")
        return True

    def _create(self, name: str) -> bool:
        try:
            self._folder.create(name, self._content())
        except FileExistsError:
            return False
        return True

    def _take(self) -> None:
        """Several runs may find a lease dead. Only the one that creates the claim file replaces it.

        If that run dies too, the lease stays unchanged, and the others make the next claim.
        """
        claims: list[str] = []
        seen = self._folder.read(_LEASE)
        while seen is not None and self._outlast(seen):
            claims.append(f"{_LEASE}-{hashlib.sha256(seen).hexdigest()[:16]}-{len(claims)}")
            if self._create(claims[-1]):
                try:
                    # Another run has taken the lease and removed the claims.
                    if self._folder.read(_LEASE) != seen:
                        raise _busy(self._folder)
                    self._folder.write(_LEASE, self._content())
                    return
                finally:
                    for claim in claims:
                        self._folder.delete(claim)
        if not self._create(_LEASE):
            raise _busy(self._folder)

    def _renew(self) -> None:
        with self._turn:
            if not self._is_ours():
                raise RunError(f"another run has taken over {self._folder}; this one has stopped")
            self._folder.write(_LEASE, self._content())

    def _keep_renewing(self) -> None:
        while not self._stop.wait(RENEW_SECONDS):
            with suppress(Exception):  # the next write renews again, and reports what is wrong
                self._renew()

    @contextmanager
    def held(self, tidy: Callable[[], None] = lambda: None) -> Iterator[Callable[[], None]]:
        self._take()
        tidy()  # before the renewals, whose partial files it would take for leftovers
        thread = threading.Thread(target=self._keep_renewing, daemon=True)
        thread.start()
        try:
            yield self._renew
        finally:
            self._stop.set()
            thread.join()
            with suppress(Exception):  # a lease left behind only costs the next run a wait
                if self._is_ours():
                    self._folder.delete(_LEASE)
