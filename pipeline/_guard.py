"""Calling functions in a child process, which may crash or hang in place of this one.

The child ends itself when a call takes too long or too much memory, or when its parent is gone.
It first writes the cause, and the line that it had reached, to a file that the parent reads.
"""

import faulthandler
import io
import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import cloudpickle
import psutil
from numba.core import event

from pipeline._errors import RunError
from pipeline._sources import LIBRARIES, importing

_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from pipeline._guard import serve; serve()"
)
_WATCH_SECONDS = 0.2
_MOST_IDLE_SECONDS = 30.0  # nobody tells the workers of a user's own cluster that a run is over
_TIMEOUT, _MEMORY = "Timeout (", "Out of memory"  # the first is faulthandler's wording


class EndedError(Exception):
    """The child ended during a call. The next call starts another."""

    def __init__(self, status: int, report: str) -> None:
        self.timed_out, self.is_out_of_memory = map(report.startswith, (_TIMEOUT, _MEMORY))
        if self.timed_out:
            cause = "took longer than cell_timeout_s"
        elif self.is_out_of_memory:
            cause = "needed more memory than a task may use"
        elif status < 0:
            cause = f"ended its process: {signal.strsignal(-status)}"
        else:
            cause = f"ended its process with the status {status}"
        frames = re.findall(r'File "(.*)", line (\d+) in (.*)', report)
        own = [frame for frame in frames if not frame[0].startswith((*LIBRARIES, "<"))]
        if own:
            file, line, function = own[0]
            cause += f". In your function {function}, {Path(file).name} line {line}"
        super().__init__(cause)


class Guard:
    """For one thread. The child keeps its state from call to call."""

    def __init__(self, most_bytes: float | None = None) -> None:
        self._most_bytes = most_bytes
        self._child: subprocess.Popen[bytes] | None = None

    @property
    def has_child(self) -> bool:
        return self._child is not None

    def resident_bytes(self) -> int:
        """Of the child; 0 without one. Another thread may ask."""
        child = self._child
        with suppress(psutil.Error):
            return psutil.Process(child.pid).memory_info().rss if child else 0
        return 0

    def call(self, function: Callable[..., Any], *arguments: Any, seconds: float | None) -> Any:
        """Compiling does not count towards `seconds`. Raises `EndedError`."""
        try:
            request = cloudpickle.dumps((function, arguments, seconds))
        except Exception as error:
            raise RunError(f"your functions cannot be sent to another process: {error}") from None
        child = self._child or self._start()
        assert child.stdin
        assert child.stdout
        try:
            child.stdin.write(request)
            child.stdin.flush()
            result, fault = pickle.load(child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                child.wait(5)
            report = self._report.read_text("utf-8", "replace") if self._report.exists() else ""
            self.close()
            raise EndedError(child.returncode, report) from None
        except BaseException:  # as after Ctrl-C; its answer would reach the next call
            self.close()
            raise
        if fault:
            raise RunError(f"a child process failed:\n{fault}")
        return result

    def _start(self) -> "subprocess.Popen[bytes]":
        handle, name = tempfile.mkstemp(prefix="sere-")
        os.close(handle)
        self._report = Path(name)
        command = [sys.executable, "-P", "-c", _START]
        self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._child.stdin
        for message in (sys.path, (name, os.getpid(), self._most_bytes)):
            pickle.dump(message, self._child.stdin)
        return self._child

    def close(self) -> None:
        child, self._child = self._child, None
        if child:
            with suppress(OSError), child:
                child.kill()
            self._report.unlink(missing_ok=True)


class _Deadline(event.Listener):
    """faulthandler's watchdog ends even a call that never lets go of the interpreter.

    It rests while Numba compiles or loads, and starts afresh after that.
    """

    def __init__(self, report: IO[str]) -> None:
        self._report, self._compilations = report, 0
        self._seconds: float | None = None

    def set(self, seconds: float | None) -> None:
        self._seconds = seconds
        faulthandler.cancel_dump_traceback_later()
        if seconds and not self._compilations:
            faulthandler.dump_traceback_later(seconds, exit=True, file=self._report)

    def on_start(self, event: Any) -> None:
        self._compilations += 1
        self.set(self._seconds)

    def on_end(self, event: Any) -> None:
        self._compilations -= 1
        self.set(self._seconds)


class _Child:
    def __init__(self) -> None:
        self._report_path, parent, self._most_bytes = pickle.load(sys.stdin.buffer)
        # The user's `print` and `input` must not reach the pipes.
        self._requests, self._answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
        sys.stdin = io.StringIO()
        os.dup2(2, 1)
        self._parent = psutil.Process(parent)
        self._report = open(self._report_path, "w", encoding="utf-8")  # noqa: SIM115
        self._idle_since: float | None = None

    def serve(self) -> None:
        faulthandler.enable(self._report)
        event.register("numba:compiler_lock", deadline := _Deadline(self._report))
        threading.Thread(target=self._watch, daemon=True).start()
        answer: tuple[Any, str | None]
        while self._requests.peek(1):  # type: ignore[union-attr]
            self._idle_since = None
            try:
                with importing():
                    function, arguments, seconds = pickle.load(self._requests)
                deadline.set(seconds)
                answer = function(*arguments), None
            except Exception:
                answer = None, traceback.format_exc()
            deadline.set(None)
            sys.stdout.flush()
            pickle.dump(answer, self._answers, protocol=5)
            self._answers.flush()
            self._idle_since = time.monotonic()
        self._leave()

    def _watch(self) -> None:
        this = psutil.Process()
        while self._parent.is_running():
            if self._most_bytes and this.memory_info().rss > self._most_bytes:
                print(_MEMORY, file=self._report, flush=True)
                faulthandler.dump_traceback(self._report)
                os._exit(1)
            since = self._idle_since
            if since and time.monotonic() > since + _MOST_IDLE_SECONDS:
                break
            time.sleep(_WATCH_SECONDS)
        self._leave()

    def _leave(self) -> None:
        with suppress(OSError):
            faulthandler.disable()
            self._report.close()
            os.unlink(self._report_path)
        os._exit(0)


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # after Ctrl-C the driver decides what follows
    _Child().serve()
