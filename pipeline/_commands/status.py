"""`sere status`."""

import math
from argparse import Namespace
from collections import Counter

import numpy as np

from pipeline._config.schema import MONTE_CARLO
from pipeline._store.damage import find_damage
from pipeline._store.folder import Folder
from pipeline._store.layout import CELL, SETTING, Status
from pipeline._store.reader import DamagedChunkError, Results

_COLUMNS = (Status.DONE, Status.PENDING, Status.INFEASIBLE, Status.FAILED)
_MOST_LISTED = 20


def main(options: Namespace) -> int:
    results = Results(Folder(options.folder))
    layout, methods = results.layout, results.layout.axes["method"]
    counts = np.zeros((len(methods), len(Status)), np.int64)
    stops: Counter[tuple[int, int]] = Counter()
    examples, short, goal = {}, 0, results.config["sweep"]["fading_samples"]
    for chunk in results.chunks_present("status"):
        region = results.region("status", chunk)
        try:
            status, reason = results.read_chunk("status", chunk), results.read("reason", region)
            if status.size and methods[chunk[0]] == MONTE_CARLO:
                short += (
                    (status == Status.DONE) & (results.read("samples", region[1:]) < goal)
                ).sum()
        except DamagedChunkError:
            continue
        counts[region[0]] += np.bincount(status.ravel(), minlength=len(Status))
        for index in map(tuple, np.argwhere(status >= Status.INFEASIBLE)):
            key = int(status[index]), int(reason[index])
            stops[key] += 1
            if key not in examples:
                places = zip(CELL, region, index, strict=True)
                examples[key] = " ".join(
                    f"{dim}={layout.labels(dim)[part.start + i]}" for dim, part, i in places
                )
    counts[:, Status.PENDING] += math.prod(layout.shape(SETTING)) - counts.sum(axis=1)

    print(f"{'method':<16}" + "".join(f"{state.name.lower():>12}" for state in _COLUMNS))
    for name, row in (*zip(methods, counts, strict=True), ("all", counts.sum(axis=0))):
        print(f"{name:<16}" + "".join(f"{row[state]:>12,}" for state in _COLUMNS))
    if short:
        print(f"\n{short:,} Monte Carlo cells have fewer than the {goal:,} samples last asked for")
    reasons = dict(enumerate(results.array("reason").attrs["reasons"]))  # type: ignore[arg-type]
    for (state, code), count in sorted(stops.items(), key=lambda item: (-item[0][0], -item[1]))[
        :_MOST_LISTED
    ]:
        why = reasons.get(code, "no reason is recorded")
        print(f"\n{count:,} {Status(state).name.lower()}: {why}\n  such as {examples[state, code]}")
    damage = find_damage(results)
    for item in damage[:_MOST_LISTED]:
        print(f"\n{item}")
    if damage:
        print(f"Run the sweep again to recompute the cells of these {len(damage):,} chunks.")
    return int(bool(damage or counts[:, Status.FAILED].any()))
