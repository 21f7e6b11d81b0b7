"""A worker's preload that sleeps for a block's real cost, and gives back random values.

Its outcomes have the real ones' shapes and sizes. A staged chunk, which the driver only renames, is
a new name of a tiny file. SERE_NETWORK_SECONDS is what one network of one method costs.
"""

import itertools
import os
import time

import numpy as np

from pipeline._axes import REALIZATION
from pipeline._clusters import client
from pipeline._store.journal import Staged
from pipeline._store.layout import VARIABLES, Status
from pipeline._store.staging import Packed, Packer, Tile
from pipeline._sweep.blocks import Assignment, Outcome, Task

# A thousand of these share two cores with the driver, so they do as little as they can.
_RANDOM = np.random.default_rng().random(2**21)
_counter = itertools.count()


def _some(pool: np.ndarray, count: int) -> np.ndarray:
    start = next(_counter) * 104_729 % (len(pool) - count)
    return pool[start : start + count]


def _staged(packer: Packer, like: Staged | None) -> Staged:
    if like is None:
        return packer.staging.leave(b"mock")
    name, root = f"{like.name}.{next(_counter)}", packer.staging._url
    os.link(f"{root}/{like.name}", f"{root}/{name}")
    return like._replace(name=name)


def _rows(assignment: Assignment, task: Task) -> dict[str, Packed]:
    """For a block of one shape and one setting."""
    (study, packer, _), span, rows, file = assignment, task.block.box[REALIZATION], {}, None
    for path, encoding in packer.encodings.items():
        if (spec := VARIABLES[path]).monte_carlo_only:
            continue
        line, step = (1,) * (len(encoding.chunk) - 2), encoding.chunk[-2]
        whole = span.start % step == 0 and (
            len(span) % step == 0 or span.stop == packer.realizations
        )
        rows[path] = Packed(np.ones((*line, len(span)), bool), [], [])
        for first in range(0, len(span), step) if whole else ():
            here = (*[slice(0, 1)] * len(line), slice(first, min(first + step, len(span))))
            rows[path].tiles.append(Tile(here, {(0,): (staged := _staged(packer, file))}))
            file = file or staged
        if not whole:
            width = study.largest_in(task.block.box)[spec.inner[0]]
            values = (100 * np.resize(_RANDOM, (*line, len(span), width))).astype(spec.dtype)
            rows[path].loose.append((slice(0, len(span)), values))
    return rows


def compute(assignment: Assignment, task: Task) -> Outcome:
    start, wanted = time.monotonic(), task.block.cells()
    seconds = wanted.sum() * float(os.environ["SERE_NETWORK_SECONDS"])
    cells = {
        name: _some(_RANDOM, wanted.size).reshape(wanted.shape) for name in ("rate", "seconds")
    }
    cells["status"] = wanted * np.int8(Status.DONE)
    cells["reason"] = np.full(wanted.shape, -1, np.int16)
    cells["doubt"] = np.zeros(wanted.shape, np.int8)
    rows = _rows(assignment, task)
    time.sleep(max(seconds - (time.monotonic() - start), 0))
    return Outcome(cells, [], None, rows, seconds)


def dask_setup(worker: object) -> None:
    client.compute = compute
