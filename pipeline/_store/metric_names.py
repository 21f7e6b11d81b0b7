"""What the user's metrics may be called, since each gives its name to a variable."""

from pipeline._axes import ESTIMATOR, SCHEME, axis_of, cell_axes
from pipeline._config.schema import Config
from pipeline._errors import InputError
from pipeline._store.layout import INNER_DIMS, INPUTS, VARIABLES

_MOST_CHARACTERS = 60  # MATLAB allows 63
_IN_TABLES = {"mean", "baseline", "difference", "ci_low", "ci_high", "speedup", "percentiles"}
_IN_TABLES |= {"realizations", "infeasible", "failed", "pending", "warned", "rough", "summary"}
_IN_EXPORTS = ("dims", "units", "codes", "warnings", "config")


def _taken_names(config: Config) -> set[str]:
    """Those of variables and groups, and of whatever is or can become an axis."""
    names = {part for path in VARIABLES for part in path.split("/")}
    names |= {axis.dim for axis in cell_axes(config.swept)}
    names |= {axis_of(key).dim for key in config.physics()}
    names |= {*INNER_DIMS, *_IN_TABLES, *_IN_EXPORTS, INPUTS, ESTIMATOR, SCHEME}
    return {name.lower() for name in names}


def require_free_names(config: Config) -> None:
    taken = _taken_names(config) if config.metrics else ()
    for name, function in config.named_metrics.items():
        if name == "lambda":
            problem = "a lambda has none; define it with def"
        elif name.lower() in taken or name.startswith("difference_"):
            problem = f"SERE uses {name} itself; rename the function"
        elif not (name.isascii() and name[0].isalpha() and len(name) <= _MOST_CHARACTERS):
            problem = f"that needs up to {_MOST_CHARACTERS} ASCII characters, the first a letter"
        else:
            continue
        raise InputError(f"metrics ({function}): its variable takes its name, and {problem}")
