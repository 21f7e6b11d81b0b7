"""How much of a study is left, without listing cells."""

from typing import Any, NamedTuple

import numpy as np

from pipeline._axes import METHOD, REALIZATION
from pipeline._store.layout import Status
from pipeline._store.migration import blocks
from pipeline._store.results import Results
from pipeline._study.study import Study
from pipeline._sweep.costs import Costs, over_shapes
from pipeline._sweep.gaps import lack_powers
from pipeline._sweep.refining import need_refining
from pipeline._sweep.shards import Shard
from pipeline._sweep.stored_cells import lack_metrics
from pipeline._types import Array
from sere._internal import METHODS


class Backlog(NamedTuple):
    cells: int
    seconds: float
    requested: int


def backlog(
    study: Study, results: Results | None, paces: dict[str, float] | None = None
) -> Backlog:
    """`paces` are some methods' real seconds over the modelled ones."""
    config, shard = study.config, Shard(study)
    settings = len(study.settings)
    networks = shard.realizations() * study.networks_per_drop
    cells = {method: networks * float(settings) for method in config.methods}
    samples = networks * float(settings * config.sweep.fading_samples)
    requested = int(networks.sum()) * settings * len(cells)
    if results is not None:
        _subtract_finished(study, shard, results, cells, samples)

    def seconds(costs: Costs) -> Any:
        total = np.minimum(np.max(list(cells.values()), axis=0), networks) * costs.preparation()
        for method, left in cells.items():
            each = costs.cell(method, samples / np.maximum(left, 1), settings)
            total = total + left * each * (paces or {}).get(method, 1)
        return total

    count = int(sum(map(np.sum, cells.values())))
    return Backlog(count, float(over_shapes(study, seconds).sum()), requested)


def _subtract_finished(
    study: Study, shard: Shard, results: Results, cells: dict[str, Array], samples: Array
) -> None:
    sweep, layout, places = study.config.sweep, results.layout, {}
    for dim, labels in study.labels.items():  # for each stored label, its place in the request
        position = {label: index for index, label in enumerate(labels)}
        places[dim] = np.array([position.get(label, -1) for label in layout.axes[dim]])
    kept = [*study.shape_dims, REALIZATION]
    others = tuple(i for i, dim in enumerate(layout.cell_dims) if dim not in kept)
    for region, block in blocks(results):
        here = {dim: places[dim][span] for dim, span in region.items() if dim != REALIZATION}
        realizations = np.r_[region[REALIZATION]]
        here[REALIZATION] = np.where(realizations < sweep.realizations, realizations, -1)
        block = block[np.ix_(*(found >= 0 for found in here.values()))]
        if not block.size:
            continue
        here = {dim: found[found >= 0] for dim, found in here.items()}
        target = np.ix_(*(here[dim] for dim in study.shape_dims))
        owned, method = shard.owns(target, here[REALIZATION]), study.config.methods[here[METHOD][0]]
        infeasible = block["status"] == Status.INFEASIBLE
        finished = infeasible | (block["status"] == Status.DONE) & ~lack_powers(study, block)
        finished &= ~need_refining(study, block) & ~lack_metrics(study, block)
        if METHODS[method].draws_samples:
            held = np.minimum(block["samples"], sweep.fading_samples) * finished
            held[infeasible] = sweep.fading_samples
            finished = held == sweep.fading_samples
            held *= finished | study.adds_samples
            samples[target] -= (held.sum(axis=others) * owned).sum(axis=-1)
        cells[method][target] -= (finished.sum(axis=others) * owned).sum(axis=-1)
