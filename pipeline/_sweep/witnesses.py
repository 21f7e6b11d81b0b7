"""Single cells that show whether two processes have the same functions, where digests cannot.

A function may rest on what no file shows: a value that a program has set on its module, a cache,
or weights that a library has read in C.
"""

from typing import NamedTuple

from pipeline._axes import REALIZATION, Level, described
from pipeline._config.schema import MONTE_CARLO
from pipeline._errors import InputError
from pipeline._store.layout import metric_at
from pipeline._study.study import Study
from pipeline._sweep.raters import Rater
from pipeline._sweep.rating import Cell, Job, Rated, Ratings, rate


class Witness(NamedTuple):
    """A cell that one process has rated twice."""

    functions: str
    job: Job
    rated: Rated
    is_reproducible: bool


def _functions_of(study: Study, job: Job, cell: Cell) -> str:
    values = study.values(job.network | study.settings[cell.setting])
    return " or ".join(study.own_functions_at(values))


def repeated(study: Study, job: Job, first: Ratings, rater: Rater) -> list[Witness]:
    """Rates again the quickest cell of each combination of the user's functions."""
    rated = (one for one in first.cells if isinstance(one, Rated))
    quickest: dict[str, Rated] = {}
    for one in sorted(rated, key=lambda one: one.seconds):
        quickest.setdefault(_functions_of(study, job, one.cell), one)
    quickest.pop("", None)
    witnesses = []
    for functions, one in quickest.items():
        for second in rater.rate(job.alone(one.cell)).cells:
            if isinstance(second, Rated):
                witnesses.append(Witness(functions, job.alone(one.cell), one, second.is_like(one)))
    return witnesses


def require_the_same_here(study: Study, witness: Witness) -> None:
    """A function that fails here may need what only the workers have."""
    (here,) = rate(study, witness.job).cells
    if witness.is_reproducible and isinstance(here, Rated) and not here.is_like(witness.rated):
        raise InputError(
            f"{witness.functions} gives other numbers on a worker than in this program. A worker "
            "imports a module anew, without the values that this program has set on it or cached. "
            "Pass them as own.KEYWORD or by functools.partial, or use cluster=serial"
        )


def on_the_first_network(whole: Study, rater: Rater) -> dict[str, float]:
    """A rate and the metrics, for each combination of functions. All shards must agree on them."""
    numbers = {}
    for variant in whole.variants:
        study = variant.with_setups(variant.setups_in(range(1)), 0)
        dims = [axis.dim for axis in study.axes if axis.level < Level.SETTING]
        job = Job({dim: study.labels[dim][0] for dim in dims} | {REALIZATION: 0}, [], {})
        cells = [Cell(MONTE_CARLO, setting, range(2)) for setting in range(len(study.settings))]
        job.cells.extend({_functions_of(study, job, cell): cell for cell in cells}.values())
        rater.use(study)
        for functions, _, rated, is_reproducible in repeated(study, job, rater.rate(job), rater):
            if is_reproducible:
                where = described(job.network | study.settings[rated.cell.setting])
                for name, value in ({"rate": rated.mean_rate} | rated.metrics).items():
                    numbers[f"the {metric_at(name) or name} of {functions} at {where}"] = float(
                        value
                    )
    return numbers
