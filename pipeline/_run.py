"""A whole run: check, lock, grow the store, compute what it lacks, and save the tables."""

import logging
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from time import monotonic
from typing import TYPE_CHECKING, Any

from pipeline._clusters import executor_for
from pipeline._clusters.base import Executor
from pipeline._config.compose import compose, to_yaml
from pipeline._config.inputs import prepare
from pipeline._errors import RESUME, FailedCellsWarning, InputError
from pipeline._store import lock
from pipeline._store.damage import find_damage, repair
from pipeline._store.folder import Folder
from pipeline._store.reader import Results
from pipeline._store.structure import conform, target_of
from pipeline._store.writer import Writer
from pipeline._study import Study
from pipeline._sweep.backlog import backlog, require_fit
from pipeline._sweep.driver import Driver, Summary
from pipeline._sweep.interrupts import interruptible, uninterrupted
from sere._internal import outside_range

if TYPE_CHECKING:
    import xarray as xr

_CONFIG_HEADER = "# Written by SERE: the latest request to this store. `sere run` accepts it.\n"
_log = logging.getLogger("pipeline")


def run(
    overrides: Sequence[str] = (), client: Any = None, *, config_dir: str | None = None
) -> "xr.Dataset":
    """Compute what the store lacks, save its tables, and return all that it holds.

    Args:
        overrides: what `sere run` takes: Hydra overrides, and at most one YAML file.
        client: a `distributed.Client` to use in place of `cluster`. It is left open.
        config_dir: a folder with groups of your own, as for `--config-dir`.

    Raises:
        InputError: the config, an input file or the store cannot be used.
        RunError: the disk or the cluster failed; calling again resumes.
    """
    from pipeline._report.formats import save_tables

    study = prepare(compose(overrides, config_dir)[0])
    summary = sweep(study, client)
    folder = Folder(study.config.output)
    ds = Results(folder).dataset()
    save_tables(folder, ds)
    if summary.failures:
        warnings.warn(describe_failures(summary), FailedCellsWarning, stacklevel=2)
    return ds


def describe_failures(summary: Summary) -> str:
    reasons = "".join(f"\n  {count:,}: {why}" for why, count in list(summary.failures.items())[:10])
    return f"{sum(summary.failures.values()):,} cells failed; a new run tries them again{reasons}"


def existing_store(study: Study) -> Results | None:
    """The store that the study would join, if there is one and it may."""
    folder = Folder(study.config.output)
    existing = Results.find(folder)
    target_of(study, existing)
    return existing


def _close(executor: Executor) -> None:
    with uninterrupted():
        executor.stack.close()


def sweep(study: Study, client: Any = None) -> Summary:
    start, folder = monotonic(), Folder(study.config.output)
    existing_store(study)
    with interruptible(), ExitStack() as stack:
        executor = executor_for(study, client)
        stack.callback(_close, executor)
        executor.connect()
        require_fit(study, executor.worker_bytes())
        with folder.explained("Choose an output= that can be written to.", InputError):
            check_lock = stack.enter_context(lock.hold(folder))
        stack.enter_context(folder.explained(f"Mend that first. {RESUME}"))
        with uninterrupted():
            results = conform(folder, study)
            _save_config(folder, study)
        damage = find_damage(results)
        for item in damage:
            _log.warning("%s/%s; its cells will be computed again", folder, item)
        repair(results, damage)

        total, requested = backlog(study, results), study.config.cells()
        _log.info("%s: %s of %s cells to compute", folder, f"{total.cells:,}", f"{requested:,}")
        if not total.cells:
            return Summary()
        _warn_of_accuracy(study)
        executor.start()
        summary = Driver(study, Writer(results, check_lock), executor, total).run()
    _log.info("Computed %s cells in %.1f s", f"{summary.cells:,}", monotonic() - start)
    return summary


def _warn_of_accuracy(study: Study) -> None:
    """Once for the grid, in place of the library's warnings for each network."""
    config, sweep = study.config, study.config.sweep
    beta = study.antennas_and_stations(min(sweep.beta), max(sweep.K))[0] / max(sweep.K)
    why = outside_range(min(sweep.K) / max(sweep.M), beta)
    if why and "sere_corrected" in config.methods:
        _log.warning("sere_corrected may be off by several percent in cells where %s", why)
    if config.solver.iterations:
        _log.warning("solver.iterations is fixed, so estimates are stored converged or not")


def _save_config(folder: Folder, study: Study) -> None:
    """Never over a config.yaml of the user's own."""
    present = folder.read("config.yaml")
    ours = present is None or present.startswith(_CONFIG_HEADER[:17].encode())
    folder.write(
        "config.yaml" if ours else "config.resolved.yaml", _CONFIG_HEADER + to_yaml(study.config)
    )
