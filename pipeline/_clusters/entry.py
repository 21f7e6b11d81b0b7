"""How a task reaches a worker, which may have another Python, another SERE, or none.

A function that is sent as bytecode would crash another Python, so this one is sent as text. Tasks
travel as bytes, and so the scheduler needs no SERE at all.
"""

import platform
from typing import Any

from pipeline._errors import InputError
from pipeline._sources import RELEASE

PYTHON = "Python " + ".".join(platform.python_version_tuple()[:2])


_SOURCE = """
def enter(python, release, *arguments):
    import platform

    if (found := "Python " + ".".join(platform.python_version_tuple()[:2])) != python:
        return found
    try:
        from pipeline._clusters import client
    except Exception as error:
        return f"no usable SERE ({error})"
    if (found := client.release()) != release:
        return found
    return client.work(*arguments) if arguments else None
"""
_CALL = "exec(source, globals()) or enter(*arguments)"


def call(*arguments: Any) -> tuple[Any, ...]:
    """A function and its arguments, which run `client.work` on a worker.

    On a worker that does not match this process, they return a text that says what it has.
    Without `arguments`, they only look.
    """
    return eval, _CALL, {"source": _SOURCE, "arguments": [PYTHON, RELEASE, *arguments]}


def mismatch(found: str) -> InputError:
    if found.startswith("Python "):
        return InputError(
            f"a worker runs {found}, and this driver {PYTHON}; tasks cannot pass between them, so "
            "start the workers with the same Python"
        )
    return InputError(
        f"a worker has {found}, and this driver has SERE {RELEASE}; install the same release "
        "everywhere and restart the workers"
    )
