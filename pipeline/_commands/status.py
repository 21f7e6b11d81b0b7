"""`sere status`."""

from argparse import Namespace
from collections import Counter

import numpy as np

from pipeline._axes import METHOD, described
from pipeline._config.schema import MONTE_CARLO
from pipeline._store import doubts
from pipeline._store.folder import Folder
from pipeline._store.layout import Status
from pipeline._store.results import Results

_COLUMNS = (Status.DONE, Status.PENDING, Status.INFEASIBLE, Status.FAILED)
_MOST_LISTED = 20


def main(options: Namespace) -> int:
    results = Results.open(Folder(options.folder))
    config = results.attribute("config")
    layout, methods = results.layout, results.layout.axes[METHOD]
    counts = np.zeros((len(methods), len(Status)), np.int64)
    stops: Counter[tuple[int, int]] = Counter()
    by_doubt: Counter[int] = Counter()
    examples, short, goal = dict[tuple[int, int], str](), 0, config["sweep"]["fading_samples"]
    for places, block in results.blocks(["samples", "doubt", "reason"]):
        status, place = block["status"], places[METHOD][0]
        if methods[place] == MONTE_CARLO:
            short += ((status == Status.DONE) & (block["samples"] < goal)).sum()
        counts[place] += np.bincount(status.ravel(), minlength=len(Status))
        found = np.unique(block["doubt"][status == Status.DONE], return_counts=True)
        by_doubt.update(dict(zip(*(one.tolist() for one in found), strict=True)))
        stopped = np.flatnonzero(status >= Status.INFEASIBLE)
        kinds = block["reason"].flat[stopped].astype(int) * len(Status) + status.flat[stopped]
        for _, first, count in zip(*np.unique(kinds, True, return_counts=True), strict=True):
            index = np.unravel_index(stopped[first], status.shape)
            key = int(status[index]), int(block["reason"][index])
            stops[key] += int(count)
            examples.setdefault(key, described(layout.point_at(places, index)))
    counts[:, Status.PENDING] += layout.cells() // len(methods) - counts.sum(axis=1)

    print(f"{'method':<16}" + "".join(f"{state.name.lower():>12}" for state in _COLUMNS))
    for name, row in (*zip(methods, counts, strict=True), ("all", counts.sum(axis=0))):
        print(f"{name:<16}" + "".join(f"{row[state]:>12,}" for state in _COLUMNS))
    if shard := config.get("shard"):
        print(f"\nThe latest run was shard {shard}; the other shards' cells count as pending")
    if short:
        print(f"\n{short:,} Monte Carlo cells have fewer than the {goal:,} samples last asked for")
    reasons = dict(enumerate(results.attribute("reasons")))
    for (state, code), count in sorted(stops.items(), key=lambda item: (-item[0][0], -item[1]))[
        :_MOST_LISTED
    ]:
        why = reasons.get(code, "no reason is recorded")
        print(f"\n{count:,} {Status(state).name.lower()}: {why}\n  such as {examples[state, code]}")
    for line in doubts.described(results.attrs, by_doubt):
        print(f"\nWarning: {line}")
    damage = results.damage()
    for item in damage[:_MOST_LISTED]:
        print(f"\n{item.text}")
    if damage:
        print(
            f"`sere run {results.folder}` computes the cells of these {len(damage):,} files again."
        )
    return int(bool(damage or counts[:, Status.FAILED].any()))
