"""Dask's scheduler in a process of its own, so that it and the driver each have an interpreter.

That process reads its settings from standard input, and ends when the driver closes it or dies.
"""

import asyncio
import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask
from distributed import Scheduler

_CLOSING_SECONDS = 10


class SchedulerError(Exception):
    """It could not start."""


@contextmanager
def scheduler_process(options: dict[str, Any]) -> Iterator[str]:
    """Yields its address. `options` are `Scheduler`'s, and it has our configuration of Dask."""
    with subprocess.Popen(
        [sys.executable, "-P", __file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,  # after Ctrl-C the driver alone decides what follows
    ) as process:
        assert process.stdin
        assert process.stdout
        try:
            try:
                pickle.dump((dask.config.config, options), process.stdin)
                process.stdin.flush()
                address, fault = pickle.load(process.stdout)
            except (OSError, EOFError):
                address, fault = None, "the scheduler's process ended as it started"
            if fault:
                raise SchedulerError(fault)
            yield address
        finally:
            with suppress(OSError):
                process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_CLOSING_SECONDS)
            process.kill()


async def _serve(options: dict[str, Any]) -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    try:
        scheduler = await Scheduler(**options)
    except Exception as error:
        pickle.dump((None, str(error.__cause__ or error)), answers)
        return
    pickle.dump((scheduler.address, None), answers)
    answers.flush()
    loop, orphaned = asyncio.get_running_loop(), asyncio.Event()

    def watch_the_driver() -> None:
        os.read(sys.stdin.fileno(), 1)
        loop.call_soon_threadsafe(orphaned.set)

    threading.Thread(target=watch_the_driver, daemon=True).start()
    await orphaned.wait()
    with suppress(TimeoutError):
        await asyncio.wait_for(scheduler.close(), _CLOSING_SECONDS / 2)  # it dismisses the workers


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Windows has no sessions to keep Ctrl-C away
    configuration, given = pickle.load(sys.stdin.buffer)
    dask.config.update(dask.config.config, configuration)
    logging.disable()  # the driver reports faults itself, once
    asyncio.run(_serve(given))
