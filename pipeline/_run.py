"""A whole run: check, lock, grow the store, compute what it lacks, and save the tables."""

import logging
import warnings
from contextlib import ExitStack
from dataclasses import replace
from time import monotonic
from typing import TYPE_CHECKING, Any

import sere
from pipeline._clusters import executor_for
from pipeline._config.environment import concealed, for_the_store
from pipeline._errors import RESUME, FailedCellsWarning, InputError
from pipeline._runs import saved
from pipeline._runs.files import note_a_new_store
from pipeline._runs.requests import Arguments, compose, prepare
from pipeline._store import lock
from pipeline._store.dataset import open_results
from pipeline._store.folder import Folder
from pipeline._store.growing import conform, find_or_set_aside, with_variables
from pipeline._store.identity import Identity, join
from pipeline._store.metadata import LostAttributesError
from pipeline._store.results import Results
from pipeline._store.upgrade import release_of
from pipeline._store.writer import Writer
from pipeline._study.study import Study
from pipeline._sweep.backlog import backlog
from pipeline._sweep.driver import Driver, Summary
from pipeline._sweep.executor import Executor
from pipeline._sweep.interrupts import interruptible, uninterrupted
from pipeline._sweep.memory import Peak
from pipeline._sweep.recheck import require_same_functions, require_same_release

if TYPE_CHECKING:
    import xarray as xr

_WARNING = "Warning: "
_log = logging.getLogger("pipeline")


def run(
    overrides: Arguments = (), client: Any = None, *, config_dir: str | None = None
) -> "xr.Dataset":
    """Compute what the store lacks, save its tables, and return all that it holds.

    Args:
        overrides: what `sere run` takes: Hydra overrides, and at most one YAML file or run's
            folder. A dictionary of keys, nested or dotted, may stand alone or among them.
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
    ds = open_results(folder.url)
    save_tables(folder, ds)
    if summary.failures:
        warnings.warn(describe_failures(summary), FailedCellsWarning, stacklevel=2)
    return ds


def describe_failures(summary: Summary) -> str:
    reasons = "".join(f"\n  {count:,}: {why}" for why, count in list(summary.failures.items())[:10])
    return f"{sum(summary.failures.values()):,} cells failed; a new run tries them again{reasons}"


def _joined(study: Study) -> tuple[Study, Results | None, Identity | None]:
    """Raises if the study does not fit its store. Writes nothing."""
    try:
        existing = Results.find(Folder(study.config.output))
    except LostAttributesError:
        return study, None, None
    study, target = join(study, existing)
    return study, existing, target


def require_joinable(study: Study) -> None:
    _joined(study)


def preview(study: Study) -> tuple[Study, Results | None]:
    """The study on its store's axes, and that store as it will see it."""
    study, existing, target = _joined(study)
    if existing is None or target is None:
        return study, None
    return study, _on_the_axes_of(target, existing)[0]


def _on_the_axes_of(target: Identity, existing: Results) -> tuple[Results, Identity]:
    held = Identity.of_store(existing).with_axes(target.layout.keys, target.defaults)
    layout = replace(held.layout, metrics=target.layout.metrics)
    return Results(existing.folder, layout=layout), held


def _require_same_numbers(study: Study, existing: Results, target: Identity) -> None:
    is_of_another_release = release_of(existing.attrs) != sere.__version__
    if not (is_of_another_release or study.has_own_functions):
        return
    results, held = _on_the_axes_of(target, existing)
    if is_of_another_release:  # even with nothing to compute, as the run will vouch for the store
        require_same_release(study, results, held)
    if study.has_own_functions and backlog(study, results).cells:
        require_same_functions(study, results, held)


def _close(executor: Executor) -> None:
    with uninterrupted():
        executor.stack.close()


def sweep(study: Study, client: Any = None, peak: Peak | None = None) -> Summary:
    """`peak` is the study's, if the caller has it already."""
    start, folder = monotonic(), Folder(study.config.output)
    require_joinable(study)  # before anything is locked or started
    notes = study.notes()
    for line in (*notes, *(_WARNING + text for text in study.ignored_keys)):
        _log.log(logging.WARNING if line.startswith(_WARNING) else logging.INFO, "%s", line)
    doubts = (line.removeprefix(_WARNING) for line in notes if line.startswith(_WARNING))
    kept = [concealed(study.config, line) for line in doubts]
    with interruptible(), ExitStack() as stack:
        executor = executor_for(study, client)
        executor.peak = peak or executor.peak  # it refuses a cell past a limit of size
        stack.callback(_close, executor)
        executor.connect()
        executor.peak.require_fit(executor.worker_bytes())
        with folder.explained("Choose an output= that can be written to.", InputError):
            check_lock = stack.enter_context(lock.hold(folder))
        stack.enter_context(folder.explained(f"Mend that first. {RESUME}"))
        existing, request = find_or_set_aside(folder), study.config
        study, target = join(study, existing)
        if existing:
            _require_same_numbers(study, existing, target)
        else:
            note_a_new_store(folder)
        fitting = target.in_the_format_of(existing)
        results = conform(folder, existing, fitting, for_the_store(request), study.deployment, kept)
        saved.save(folder, request)

        total = backlog(study, results)
        _log.info(
            "%s: %s of %s cells to compute", folder, f"{total.cells:,}", f"{total.requested:,}"
        )
        if not total.cells:
            return Summary()
        results = with_variables(results, target)
        summary = Driver(study, Writer(results, check_lock), executor, total).run()
    _log.info("Computed %s cells in %.1f s", f"{summary.cells:,}", monotonic() - start)
    return summary
