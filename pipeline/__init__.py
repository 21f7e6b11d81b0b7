"""Sweeps: a Hydra config becomes Dask tasks, a Zarr store, tables and a report."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pipeline._errors import FailedCellsWarning, InputError, RunError

if TYPE_CHECKING:
    import pipeline.plots as plots
    from pipeline._merge import merge
    from pipeline._report.paper_table import latex_table
    from pipeline._report.percentiles import percentile_table
    from pipeline._report.tables import difference_table, error_table, rate_table, speedup_table
    from pipeline._run import run
    from pipeline._runs.batches import moment_batches
    from pipeline._runs.load import load_network
    from pipeline._store.dataset import open_results
    from pipeline._study.study import cell_seed

# Loaded on first use, so that `sere --help` and workers import only what they need.
_HOMES = {
    "cell_seed": "_study.study",
    "difference_table": "_report.tables",
    "merge": "_merge",
    "error_table": "_report.tables",
    "latex_table": "_report.paper_table",
    "load_network": "_runs.load",
    "moment_batches": "_runs.batches",
    "open_results": "_store.dataset",
    "percentile_table": "_report.percentiles",
    "rate_table": "_report.tables",
    "run": "_run",
    "speedup_table": "_report.tables",
}

__all__ = [
    "FailedCellsWarning",
    "InputError",
    "RunError",
    "cell_seed",
    "difference_table",
    "error_table",
    "latex_table",
    "load_network",
    "merge",
    "moment_batches",
    "open_results",
    "percentile_table",
    "plots",
    "rate_table",
    "run",
    "speedup_table",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("pipeline.plots")
    if name in _HOMES:
        return getattr(import_module(f"pipeline.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'pipeline' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
