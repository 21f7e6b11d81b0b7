"""A whole run: check, lock, grow the store, compute what it lacks, and save the tables."""

import logging
import sys
import warnings
from contextlib import ExitStack, closing
from time import monotonic
from typing import TYPE_CHECKING, Any

from pipeline._clusters import executor_for
from pipeline._config.interpolation import concealed, for_the_store
from pipeline._errors import RESUME, FailedCellsWarning, InputError
from pipeline._runs import saved
from pipeline._runs.files import note_a_new_store
from pipeline._runs.requests import Arguments, compose, prepare
from pipeline._sources import versions
from pipeline._store import lock
from pipeline._store.dataset import open_results
from pipeline._store.folder import Folder
from pipeline._store.growing import require_no_variable_of_the_users, writing
from pipeline._store.identity import Identity, join
from pipeline._store.journal import Journal
from pipeline._store.results import DamagedError, Results
from pipeline._study.study import Study
from pipeline._sweep.driver import Driver, Summary
from pipeline._sweep.executor import Executor
from pipeline._sweep.gaps import Gaps
from pipeline._sweep.interrupts import interruptible, uninterrupted
from pipeline._sweep.raters import GuardedRater, Rater
from pipeline._sweep.recheck import Changes, recheck
from pipeline._sweep.witnesses import on_the_first_network

if TYPE_CHECKING:
    import xarray as xr

_WARNING = "Warning: "
_log = logging.getLogger("pipeline")


def run(
    overrides: Arguments = (), client: Any = None, *, config_dir: str | None = None
) -> "xr.Dataset":
    """Compute what the store lacks, save its tables, and return all that it holds.

    Args:
        overrides: what `sere run` takes: Hydra overrides, YAML files, and at most one run's
            folder. A dictionary of keys, nested or dotted, may stand alone or among them.
        client: a `distributed.Client` to use in place of `cluster`. It is left open.
        config_dir: a folder with groups of your own, as for `--config-dir`.

    Raises:
        InputError: the config, an input file or the store cannot be used.
        RunError: the disk or the cluster failed; calling again resumes.
    """
    from pipeline._report.formats import save_tables

    imported = set(sys.modules)
    study = prepare(compose(overrides, config_dir)[0])
    has_state = any(imported & source.syntax.keys() for source in study.sources.values())
    summary = sweep(study, client, has_state)
    folder = Folder(study.config.output)
    ds = open_results(folder.url)
    save_tables(folder, ds)
    if summary.failures:
        warnings.warn(describe_failures(summary), FailedCellsWarning, stacklevel=2)
    return ds


def describe_failures(summary: Summary) -> str:
    reasons = "".join(f"\n  {count:,}: {why}" for why, count in list(summary.failures.items())[:10])
    return f"{sum(summary.failures.values()):,} cells failed; a new run tries them again{reasons}"


def joined(study: Study) -> tuple[Study, Results | None, Identity]:
    """The study on its store's axes, that store, and what it will hold. It writes nothing.

    Raises `InputError` if the study does not fit the store.
    """
    existing = Results.find(Folder(study.config.output))
    if existing:
        require_no_variable_of_the_users(existing)
    study, target = join(study, existing)
    return study, existing, target


def as_grown(study: Study, existing: Results | None, target: Identity) -> Results:
    """For reading: the store as it will be before any cell is computed."""
    layout = target.layout.with_chunks()
    return (
        existing.on(layout) if existing else Results(Journal(Folder(study.config.output)), layout)
    )


def notes_of(study: Study) -> list[str]:
    """Of the keys that do not do what the user may expect."""
    store, found = study.config.store, [_WARNING + text for text in study.ignored_keys]
    if store.per_user and study.is_general and store.powers is None and not study.keeps_powers:
        found.append("This dataset keeps no powers or pilots, since it began without store.powers")
    return found


def _close(executor: Executor) -> None:
    with uninterrupted():
        executor.stack.close()


def _changes(study: Study, existing: Results | None, target: Identity) -> Changes:
    if existing is None:
        return Changes()
    results = as_grown(study, existing, target)
    try:
        has_work = bool(study.sources) and any(Gaps(study, results).windows())
    except DamagedError:
        has_work = True
    return recheck(study, results, target, has_work)


def _witnesses(study: Study, executor: Executor) -> dict[str, float]:
    """What lets `merge` tell whether shards had the same functions."""
    if not (study.sources and study.config.shard):
        return {}
    is_here = type(executor) is Executor and not study.config.cell_timeout_s
    with closing(Rater(study) if is_here else GuardedRater(study)) as rater:
        return on_the_first_network(study, rater)


def sweep(study: Study, client: Any = None, has_state: bool = False) -> Summary:
    """`has_state` if this program may have changed the modules of the user's functions."""
    start, folder, request = monotonic(), Folder(study.config.output), study.config
    first, notes = joined(study)[0], study.notes()  # before anything is locked or started
    for line in (*notes, *notes_of(first)):
        _log.log(logging.WARNING if line.startswith(_WARNING) else logging.INFO, "%s", line)
    doubts = [line.removeprefix(_WARNING) for line in notes if line.startswith(_WARNING)]
    with interruptible(), ExitStack() as stack:
        executor = executor_for(first, client)
        stack.callback(_close, executor)
        executor.connect()
        executor.require_fit()
        with folder.explained("Choose an output= that can be written to.", InputError):
            check_lock = stack.enter_context(lock.hold(folder))
        stack.enter_context(folder.explained(f"Mend that first. {RESUME}"))
        study, existing, target = joined(study)
        changes = _changes(study, existing, target)
        described = {
            "config": for_the_store(request),
            "versions": versions(),
            "functions": changes.digests(study, existing),
            "witnesses": _witnesses(study, executor),
            "outdated_networks": None,
            "warnings": [concealed(request, line) for line in doubts],
        }
        if existing is None:
            note_a_new_store(folder)
        writer = stack.enter_context(
            writing(folder, existing, target, described, study.deployment, check_lock)
        )
        changes.enter(study, writer)
        writer.commit()
        saved.save(folder, request)
        saved.save_sources(writer.results, study.sources)
        total = Gaps(study, writer.results).backlog()
        _log.info(
            "%s: %s of %s cells to compute", folder, f"{total.cells:,}", f"{total.requested:,}"
        )
        if not total.cells:
            return Summary()
        summary = Driver(study, writer, executor, total, has_state).run()
        saved.save_sources(writer.results, study.sources)  # with the files that its cells have read
    _log.info("Computed %s cells in %.1f s", f"{summary.cells:,}", monotonic() - start)
    return summary
