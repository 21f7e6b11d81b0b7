"""Before a run uses a store: do today's code, functions and files still give its numbers?

Digests only say whether anything has changed. What counts is rating finished cells again.
"""

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from pipeline._axes import METHOD, REALIZATION, Level, Point, described
from pipeline._config.interpolation import concealed, revealed
from pipeline._config.own import BUILT_IN_PATHLOSS
from pipeline._config.schema import with_bound_keys
from pipeline._errors import InputError
from pipeline._sources import SCRIPT, digest_of_file, versions
from pipeline._store.identity import Identity, metric_means, uses, values_of
from pipeline._store.layout import FINGERPRINT, Status, metric_at
from pipeline._store.places import Columns, Places
from pipeline._store.results import DamagedError, Results
from pipeline._store.writer import Writer
from pipeline._study.study import FUNCTION_KEYS, Study
from pipeline._sweep import revisits
from pipeline._sweep.raters import GuardedRater, Rater
from pipeline._sweep.rating import RANDOM_BY_ITSELF, Cell, Job, Stopped, are_alike, is_same_network
from pipeline._sweep.revisits import Stored
from pipeline._types import Array
from sere._internal import OwnFunction

_QUICK_SECONDS, _FURTHER_SECONDS = 1.0, 10.0
"""For a look where nothing is known to have changed, and beyond each setting where it has."""
_log = logging.getLogger("pipeline")


class Changes(NamedTuple):
    """What differs from the run that last vouched for a store."""

    release: str | None = None
    """That run's, if ours or a library's is another."""
    functions: tuple[str, ...] = ()
    files: dict[str, Any] = {}  # noqa: RUF012
    """The journal's entries for them, with today's digests."""

    @classmethod
    def of(cls, study: Study, results: Results) -> "Changes":
        earlier, vouched = results.attribute("versions"), results.attribute("functions")
        is_other = earlier | {"commit": None} != versions() | {"commit": None}
        known, files = results.journal.opened if study.sources else {}, {}
        for path, entry in known.items():
            if digest_of_file(revealed(path)) not in (entry["digest"], None):
                files[path] = entry | {"digest": digest_of_file(revealed(path))}
        edited = [
            name
            for name, source in study.sources.items()
            if name in vouched
            and (
                vouched[name] != source.digest
                or any(concealed(study.config, path) not in known for path in source.opened)
            )
        ]
        return cls(earlier["sere"] if is_other else None, tuple(edited), files)

    def __bool__(self) -> bool:
        return any(self)

    def digests(self, study: Study, results: Results | None) -> dict[str, str | None]:
        """Of each function, once the check is passed. None for one that it could not reach."""
        vouched = results.attribute("functions") if results else {}
        if self.release or self.files:
            vouched = dict.fromkeys(vouched)
        return vouched | {name: source.digest for name, source in study.sources.items()}

    def enter(self, study: Study, writer: Writer) -> None:
        """Into the same commit as the digests."""
        for source in study.sources.values():
            for path, digest in source.opened.items():
                writer.opened[concealed(study.config, path)] = {"digest": digest, "network": None}
        writer.opened |= self.files
        # No check has seen the samples of an unfinished cell. Without its time it starts anew.
        for places, cells in writer.results.blocks([]) if self else ():
            writer.blank("seconds", places, cells["status"] != Status.DONE)
            writer.make_room()


class _Item(NamedTuple):
    """A finished cell, or a network alone."""

    point: Point
    values: dict[str, float]
    """As the store has them, by path."""
    stored: Stored | None = None
    seconds: float = 0.0


def recheck(study: Study, results: Results, target: Identity, has_work: bool) -> Changes:
    """Raises `InputError` if a number differs, and writes nothing. `results` has target's axes."""
    changes = Changes.of(study, results)
    if not (changes.release or study.sources):
        return changes
    is_unsure = not all(source.is_complete for source in study.sources.values())
    if changes:
        what = f"SERE ({changes.release})" if changes.release else None
        what = what or [*changes.functions, *changes.files][0]
        _log.info("%s is from another version of %s; rating some cells again", results.folder, what)
    # This program may still hold the earlier version of a file, as in a cache.
    kind = GuardedRater if changes.files or study.config.cell_timeout_s else Rater
    with closing(kind(study)) as rater:
        check = _Check(study, results, target, changes, rater)
        glance = _FURTHER_SECONDS if is_unsure else _QUICK_SECONDS
        check.each(check.networks(), math.inf if changes else glance)
        check.each(check.cells_that_read(changes.files), math.inf)
        if changes or is_unsure:
            check.each(check.one_of_each_setting(), math.inf)
        else:
            check.each(check.one_of_each_setting(), _QUICK_SECONDS, at_least_one=has_work)
        check.each(check.cells(), _FURTHER_SECONDS if changes else _QUICK_SECONDS)
    return changes


class _Check:
    def __init__(
        self, study: Study, results: Results, target: Identity, changes: Changes, rater: Rater
    ) -> None:
        self._study, self._results, self._target = study, results, target
        self._changes, self._rater, self._layout = changes, rater, results.layout
        self._checked: set[str] = set()
        self._passed_over: set[str] = set()
        """The functions that are random by themselves, or that cannot run here."""

    def each(self, items: Iterable[_Item], seconds: float, at_least_one: bool = False) -> None:
        end = monotonic() + seconds
        for item in items:
            if at_least_one or monotonic() + item.seconds < end:
                self._compare(item)
                at_least_one = False
            if monotonic() > end:
                return

    def _can_be_rated(self, places: Places, keys: Iterable[str] = FUNCTION_KEYS) -> Array:
        """Where this run has all functions that these keys name."""
        found = np.array(True)
        for key in keys:
            values = values_of(self._layout, self._target.physics, key, places)
            found = found & ~np.vectorize(self._lacks, [bool])(values)
        return found

    def _lacks(self, value: Any) -> bool:
        is_a_function = OwnFunction.is_name(value) and value not in BUILT_IN_PATHLOSS
        return is_a_function and value not in self._study.sources

    def _blocks(self) -> Iterator[tuple[Places, Columns, Array]]:
        """With the finished cells that a change could reach."""
        paths = ["seconds", *revisits.FIELDS, *metric_means(self._layout)]
        for places, cells in self._results.blocks(paths):
            chosen = np.isin(cells["status"], (Status.DONE, Status.INFEASIBLE))
            if not self._changes.release:
                arguments = self._layout, self._target.physics, places, cells
                chosen &= np.any([uses(*arguments, name) for name in self._study.sources], axis=0)
            yield places, cells, chosen & self._can_be_rated(places)

    def _cell(self, places: Places, cells: Columns, index: tuple[int, ...]) -> _Item:
        values = {path: float(cells[path][index]) for path in ("rate", "error")}
        for path in metric_means(self._layout):
            if np.isfinite(cells[path][index]) and metric_at(path) in self._study.metric_units:
                values[path] = float(cells[path][index])
        seconds = float(np.nan_to_num(cells["seconds"][index]))
        return _Item(self._layout.point_at(places, index), values, Stored.of(cells, index), seconds)

    def cells(self) -> Iterator[_Item]:
        for places, cells, chosen in self._blocks():
            for realization, *setting in np.argwhere(np.moveaxis(chosen, -1, 0)):
                yield self._cell(places, cells, (*setting, realization))

    def one_of_each_setting(self) -> Iterator[_Item]:
        """A done one, an infeasible one, and one with each metric, as far as there are any."""
        seen = set()
        for places, cells, chosen in self._blocks():
            kinds = [cells["status"] == Status.DONE, cells["status"] == Status.INFEASIBLE]
            kinds += [np.isfinite(cells[path]) for path in metric_means(self._layout)]
            for kind, is_of_the_kind in enumerate(chosen & one for one in kinds):
                for setting in map(tuple, np.argwhere(is_of_the_kind.any(axis=-1))):
                    point = self._layout.point_at(places, (*setting, 0))
                    key = kind, described(point | {REALIZATION: 0})
                    if key not in seen:
                        seen.add(key)
                        first = is_of_the_kind[setting].argmax()
                        yield self._cell(places, cells, (*setting, first))

    def cells_that_read(self, files: dict[str, Any]) -> Iterator[_Item]:
        """All of the network for which each file was first opened."""
        dims = [axis.dim for axis in self._layout.cell_axes if axis.level < Level.SETTING]
        networks = [entry["network"] for entry in files.values() if entry["network"]]
        # On an axis that came later, such a network has the first label.
        firsts = {dim: self._layout.labels(dim)[0] for dim in dims}
        wanted = {described({dim: (firsts | one)[dim] for dim in dims}) for one in networks}
        realizations = [network[REALIZATION] for network in networks]
        for places, cells, chosen in self._blocks() if wanted else ():
            is_wanted = chosen & np.isin(places[REALIZATION], realizations)
            for index in map(tuple, np.argwhere(is_wanted)):
                item = self._cell(places, cells, index)
                if described({dim: item.point[dim] for dim in dims}) in wanted:
                    yield item

    def networks(self) -> Iterator[_Item]:
        layout = self._layout
        is_known = FINGERPRINT in layout.variables and self._study.makes_own_networks
        for key in self._results.tiles_held(FINGERPRINT) if is_known else ():
            places = dict.fromkeys(layout.cell_dims, range(1)) | layout.tile(FINGERPRINT, key)
            try:
                held = self._results.cells(places, [FINGERPRINT])[FINGERPRINT]
            except DamagedError:  # the run computes its cells again
                continue
            chosen = np.isfinite(held) & self._can_be_rated(places, ["clustering"])
            for index in map(tuple, np.argwhere(chosen)):
                yield _Item(layout.point_at(places, index), {FINGERPRINT: float(held[index])})

    def _alone(self, item: _Item) -> Study:
        """With only that cell and its metrics, and the optimiser's and the search's stored keys."""
        axes = {dim: [label] for dim, label in item.point.items()}
        config = self._study.config.on_axes(self._layout.keys, axes, self._target.schemes)
        names = set(map(metric_at, item.values))
        changes: dict[str, Any] = {
            "metrics": [one for name, one in config.named_metrics.items() if name in names],
            "store": config.store.model_copy(update={"per_user": False}),
        }
        for section, keys in with_bound_keys({}, self._target.physics).items():
            changes[section] = getattr(config, section).model_copy(update=keys)
        study = replace(self._study, config=config.model_copy(update=changes)).variants[0]
        realization = item.point[REALIZATION]
        return study.with_setups(study.setups_in(range(realization, realization + 1)), realization)

    def _again(self, study: Study, item: _Item) -> dict[str, float] | str:
        """Its values now, or why it fails."""
        cells = []
        if item.stored:
            cells = [Cell(item.point[METHOD], 0, range(item.stored.samples or 1), item.stored)]
        dims = [axis.dim for axis in study.cell_axes if axis.level < Level.SETTING]
        self._rater.use(study)
        got = self._rater.rate(Job({dim: item.point[dim] for dim in dims}, cells, {}))
        if not cells and not got.rows:
            return "it makes no network"
        if not cells:
            return {FINGERPRINT: float(got.rows[FINGERPRINT])}
        (cell,) = got.cells
        if isinstance(cell, Stopped):
            return cell.reason if cell.status == Status.FAILED else {"rate": np.nan}
        return {"rate": cell.mean_rate, "error": cell.values.get("error", np.nan)} | cell.metrics

    def _compare(self, item: _Item) -> None:
        name, study = f"{described(item.point)} {item.stored is None}", self._alone(item)
        functions = study.own_functions_at(study.values(item.point | study.settings[0]))
        if name in self._checked or not self._passed_over.isdisjoint(functions):
            return
        self._checked.add(name)
        now = self._again(study, item)
        if isinstance(now, str):
            self._fails(item, functions, now)
        elif path := _first_difference(item.values, now):
            metrics = study.config.named_metrics
            algorithms = [one for one in functions if one not in metrics.values()]
            functions = [metrics[metric_at(path)]] if metric_at(path) else algorithms or functions
            twice = self._again(replace(study), item)
            if not functions or isinstance(twice, str) or not _first_difference(now, twice):
                raise self._refusal(functions, _before_and_now(item, path, now))
            _log.warning("Warning: %s", RANDOM_BY_ITSELF.format(" or ".join(functions)))
            self._passed_over.update(functions)

    def _fails(self, item: _Item, functions: list[str], why: str) -> None:
        """A function may need what only workers have. A script changes with each key in it."""
        release, edited, files = self._changes
        is_edited = any(one in edited and not one.startswith(SCRIPT) for one in functions)
        if release or files or is_edited:
            raise self._refusal(functions, f"here it fails at {described(item.point)}: {why}")
        _log.warning(
            "Warning: an edit of %s would go unnoticed, since here it fails on a finished cell: %s",
            " or ".join(functions),
            why,
        )
        self._passed_over.update(functions)

    def _refusal(self, functions: list[str], cause: str) -> InputError:
        release, edited, files = self._changes
        folder = self._results.folder
        if release and not (files or set(functions) & set(edited)):
            return InputError(
                f"{folder} holds results of SERE {release} that this release does not give, and is "
                f"left as it is:\n  {cause}\nIt can still be read. CHANGELOG.md says which numbers "
                "have changed; choose another output="
            )
        lines = "".join(f"\n  {path} has changed" for path in list(files)[:5])
        lines += f"\n  it is also from SERE {release}, on its libraries" if release else ""
        return InputError(
            f"{folder} holds results of another version of {' or '.join(functions)}, and is left "
            f"as it is:\n  {cause}{lines}\nChoose another output=, or undo the edit. To set an "
            "edited function beside the old one, give it another name."
        )


def _first_difference(before: dict[str, float], now: dict[str, float]) -> str | None:
    for path in (path for path in before if path in now):
        is_alike = is_same_network if path == FINGERPRINT else are_alike
        # An error rests on small differences of rates, in which processors differ more.
        is_near = path == "error" and np.isclose(before[path], now[path], 0.05, 1e-6)
        if not (is_near or is_alike(before[path], now[path])):
            return path
    return None


def _before_and_now(item: _Item, path: str, now: dict[str, float]) -> str:
    if path == FINGERPRINT:
        labels = {dim: one for dim, one in item.point.items() if dim not in (METHOD, "precoder")}
        return f"the network at {described(labels)} is now another"
    before, after = (
        "infeasible" if np.isnan(one) else f"{one:.6g}" for one in (item.values[path], now[path])
    )
    what = metric_at(path) or path
    return f"the {what} at {described(item.point)} is {before} in the store, and {after} now"
