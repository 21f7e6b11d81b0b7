"""The last pass, which chooses among good partitions by a better rate than the plain limit."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from sere._errors import ConvergenceError
from sere._methods import METHODS
from sere._methods.case import Case
from sere._model.model import Model
from sere._network import Network
from sere._nodes.clustering import Labels
from sere._partition.rated import Problem, coarse

_FINALISTS, _SAMPLES = 6, 2000


def best_of(
    problem: Problem,
    network_of: Callable[[Labels], Network],
    found: list[Labels],
    starts: list[Labels],
    seed: int,
) -> Labels:
    """The starts go before the last judge too, so the result is never worse than they are."""
    model = Model(noise_w=problem.noise, precision="double")

    def value(method: str, samples: range, labels: Labels) -> float:
        with suppress(ConvergenceError):
            rating = METHODS[method].rating(Case.of(network_of(labels), model), samples, seed, 1)
            return float(coarse(problem.utilities(rating.result.rate)[0].sum()))
        return -np.inf

    judge = partial(value, "sere_corrected", range(0))
    if problem.is_small:  # the correction is off by more than the best partitions differ
        found = sorted(found, key=judge, reverse=True)[:_FINALISTS]
        judge = partial(value, "monte_carlo", range(_SAMPLES))
    return max([*found, *starts], key=judge)
