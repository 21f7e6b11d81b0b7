"""What the method `auto` really costs. Only drawing shows how many samples a cell needs."""

from collections.abc import Iterator
from contextlib import closing
from itertools import cycle, islice
from time import monotonic

import numpy as np

from pipeline._axes import REALIZATION, SCHEME, Level, Point
from pipeline._study.study import Study
from pipeline._sweep.costs import Costs
from pipeline._sweep.raters import GuardedRater, Rater
from pipeline._sweep.rating import Cell, Job, Rated
from sere._internal import METHODS, single_threaded_blas

_MOST_CELLS, _MOST_SECONDS = 300, 10.0


def measured_paces(study: Study) -> dict[str, float]:
    """For each method that meets a tolerance: real seconds over modelled ones, in random cells."""
    names = [name for name in study.config.methods if METHODS[name].meets_a_tolerance]
    return {name: _pace(study, name) for name in names}


def _pace(study: Study, method: str) -> float:
    measured = modelled = 0.0
    kind = GuardedRater if study.config.cell_timeout_s else Rater
    with closing(kind(study)) as rater, single_threaded_blas():
        rater.prepare()
        end = monotonic() + _MOST_SECONDS
        for variant, network, setting in islice(_random_cells(study), _MOST_CELLS):
            seconds = float(Costs(variant, variant.sizes_at(network)).cell(method, 0, 1))
            if monotonic() + seconds > end:  # a large network needs few samples, as modelled
                continue
            rater.use(variant)
            (got,) = rater.rate(Job(network, [Cell(method, setting, range(0))], {})).cells
            measured += got.seconds if isinstance(got, Rated) else 0
            modelled += seconds
    return measured / modelled if modelled else 1.0


def _random_cells(study: Study) -> Iterator[tuple[Study, Point, int]]:
    """Schemes and settings differ most, so all of them have their turn before any has another."""
    random, settings = np.random.default_rng(0), len(study.settings)
    axes = [axis.dim for axis in study.axes if axis.level < Level.SETTING]
    turns = random.permutation(len(study.variants) * settings)[:_MOST_CELLS].tolist()
    for turn in islice(cycle(turns), study.config.cells() // len(study.config.methods)):
        scheme, setting = divmod(turn, settings)
        network = {dim: study.labels[dim][random.integers(len(study.labels[dim]))] for dim in axes}
        network[REALIZATION] = int(random.integers(study.config.sweep.realizations))
        if SCHEME in network:
            network[SCHEME] = study.labels[SCHEME][scheme]
        yield study.variants[scheme], network, setting
