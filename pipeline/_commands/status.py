"""`sere status`."""

from argparse import Namespace
from collections import Counter

import numpy as np

from pipeline._axes import METHOD, shown
from pipeline._config.schema import MONTE_CARLO
from pipeline._store.damage import find_damage
from pipeline._store.doubts import described
from pipeline._store.folder import Folder
from pipeline._store.layout import Status
from pipeline._store.migration import blocks
from pipeline._store.results import Results

_COLUMNS = (Status.DONE, Status.PENDING, Status.INFEASIBLE, Status.FAILED)
_MOST_LISTED = 20


def main(options: Namespace) -> int:
    results = Results(Folder(options.folder))
    layout, methods = results.layout, results.layout.axes[METHOD]
    counts = np.zeros((len(methods), len(Status)), np.int64)
    stops: Counter[tuple[int, int]] = Counter()
    doubts: Counter[int] = Counter()
    examples, short, goal = {}, 0, results.config["sweep"]["fading_samples"]
    for region, block in blocks(results):
        status, place = block["status"], region[METHOD].start
        if methods[place] == MONTE_CARLO:
            short += ((status == Status.DONE) & (block["samples"] < goal)).sum()
        counts[place] += np.bincount(status.ravel(), minlength=len(Status))
        found = np.unique(block["doubt"][status == Status.DONE], return_counts=True)
        doubts.update(dict(zip(*(one.tolist() for one in found), strict=True)))
        stopped = np.flatnonzero(status >= Status.INFEASIBLE)
        kinds = block["reason"].flat[stopped].astype(int) * len(Status) + status.flat[stopped]
        for _, first, count in zip(*np.unique(kinds, True, return_counts=True), strict=True):
            index = np.unravel_index(stopped[first], status.shape)
            key = int(status[index]), int(block["reason"][index])
            stops[key] += int(count)
            if key not in examples:
                examples[key] = " ".join(
                    f"{dim}={shown(layout.labels(dim)[span.start + i])}"
                    for (dim, span), i in zip(region.items(), index, strict=True)
                )
    counts[:, Status.PENDING] += layout.cells() // len(methods) - counts.sum(axis=1)

    print(f"{'method':<16}" + "".join(f"{state.name.lower():>12}" for state in _COLUMNS))
    for name, row in (*zip(methods, counts, strict=True), ("all", counts.sum(axis=0))):
        print(f"{name:<16}" + "".join(f"{row[state]:>12,}" for state in _COLUMNS))
    if shard := results.config.get("shard"):
        print(f"\nThe latest run was shard {shard}; the other shards' cells count as pending")
    if short:
        print(f"\n{short:,} Monte Carlo cells have fewer than the {goal:,} samples last asked for")
    reasons = dict(enumerate(results.reasons()))
    for (state, code), count in sorted(stops.items(), key=lambda item: (-item[0][0], -item[1]))[
        :_MOST_LISTED
    ]:
        why = reasons.get(code, "no reason is recorded")
        print(f"\n{count:,} {Status(state).name.lower()}: {why}\n  such as {examples[state, code]}")
    for line in described(results.attrs, doubts):
        print(f"\nWarning: {line}")
    damage = find_damage(results)
    for item in damage[:_MOST_LISTED]:
        print(f"\n{item}")
    if damage:
        print(f"`sere run {results.folder}` mends these {len(damage):,} files.")
    return int(bool(damage or counts[:, Status.FAILED].any()))
