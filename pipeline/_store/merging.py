"""Copying the cells of several stores into one, a block of cells at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline._axes import REALIZATION, described
from pipeline._errors import InputError
from pipeline._store.identity import Identity, metric_means
from pipeline._store.layout import (
    ALL_SCALARS,
    FINGERPRINT,
    SAMPLES,
    TOLERANCE,
    VARIABLES,
    Layout,
    Level,
    Status,
    metric_at,
)
from pipeline._store.places import Columns, Places, shape_of
from pipeline._store.results import Results
from pipeline._store.writer import Writer
from pipeline._types import Array

_WORTH = np.zeros(len(Status))
_WORTH[[Status.FAILED, Status.INFEASIBLE, Status.DONE]] = 1, 2, 3
_ERRORS_APART = 3  # beyond chance, even among a billion cells


class Part:
    """A store, seen at the places of the merged one."""

    def __init__(self, results: Results, target: Identity) -> None:
        own = Identity.of_store(results).aligned(target).layout
        self.results, self._there, self._here = results.on(own), {}, {}
        for dim, labels in own.axes.items():
            self._there[dim] = np.array([target.layout.places[dim][one] for one in labels])
            self._here[dim] = np.full(target.layout.size(dim), -1)
            self._here[dim][self._there[dim]] = np.arange(len(labels))

    def blocks(self) -> Iterator[Places]:
        """The merged store's places at which it has cells."""
        for key in self.results.tiles_held("status"):
            own = self.results.layout.tile("status", key)
            yield own | {dim: there[own[dim]] for dim, there in self._there.items()}

    def _own(self, places: Places) -> Places:
        """Its own places for the merged store's; -1 where it has none."""
        realizations = np.array(places[REALIZATION])
        realizations[realizations >= self.results.layout.size(REALIZATION)] = -1
        own = {dim: here[places[dim]] for dim, here in self._here.items()}
        return places | own | {REALIZATION: realizations}

    def cells(self, places: Places, paths: list[str]) -> Columns:
        return self.results.cells(self._own(places), paths)

    def rows(self, path: str, places: Places) -> Array:
        return self.results.read(path, self._own(places))


class _Choice(NamedTuple):
    places: Places
    cells: Columns
    winners: Array
    """For each cell, the part that has its best result, or -1."""


def _is_finished(cells: Columns) -> Array:
    return np.asarray((cells["status"] == Status.DONE) | (cells["status"] == Status.INFEASIBLE))


def _samples_of(cells: Columns) -> Array:
    return np.asarray(cells["samples"] + cells["auto_samples"])


def _differ_in_error(ours: Columns, theirs: Columns) -> Array:
    """As cells of `auto` do that had other tolerances."""
    return ~np.isclose(ours["error"], theirs["error"], 10 * TOLERANCE, 0, equal_nan=True)


def _count_of_values(cells: Columns) -> Array:
    """Of those that a finished cell may lack."""
    metrics = (np.isfinite(cells[path]) for path in cells if metric_at(path))
    return sum(metrics, start=(cells["doubt"] >= 0).astype(int))


def _is_better(found: Columns, best: Columns) -> Array:
    """By more samples, then less error, more variables and less time."""
    lead = _WORTH[found["status"]] - _WORTH[best["status"]]
    more = _samples_of(found) - _samples_of(best)
    finer = np.where(found["error"] < best["error"], 1, -1) * _differ_in_error(found, best)
    more = np.where(more, more, finer)
    more = np.where(more, more, _count_of_values(found) - _count_of_values(best))
    is_ahead = (more > 0) | ((more == 0) & (found["seconds"] < best["seconds"]))
    return np.asarray((lead > 0) | ((lead == 0) & (found["status"] == Status.DONE) & is_ahead))


def _rows_differ(path: str, ours: Array, theirs: Array) -> Array:
    """For each row, where both have a value. The rows of one may be longer."""
    spec = VARIABLES[path]
    outer = ours.ndim - len(spec.inner)
    common = tuple(map(slice, np.minimum(ours.shape, theirs.shape)))
    ours, theirs = ours[common], theirs[common]
    allowed = TOLERANCE if path == FINGERPRINT else TOLERANCE * np.abs(ours)
    differ = (np.abs(ours - theirs) > allowed) & ~spec.is_blank(ours) & ~spec.is_blank(theirs)
    return np.asarray(differ.any(axis=tuple(range(outer, ours.ndim))))


class Merger:
    def __init__(self, parts: list[Part], layout: Layout) -> None:
        self._parts, self._layout = parts, layout.with_chunks()
        self._paths = [*ALL_SCALARS, *metric_means(layout)]

    def _choices(self) -> Iterator[_Choice]:
        sharing: dict[tuple[int, ...], set[int]] = {}
        for index, part in enumerate(self._parts):
            for key in (key for one in part.blocks() for key in self._layout.tiles("status", one)):
                sharing.setdefault(tuple(key.values()), set()).add(index)
        for numbers, indices in sorted(sharing.items()):
            key = dict(zip(self._layout.cell_dims, numbers, strict=True))
            yield self._choose(self._layout.tile("status", key), sorted(indices))

    def _choose(self, places: Places, indices: list[int]) -> _Choice:
        best = {path: VARIABLES[path].blank(shape_of(places)) for path in self._paths}
        choice = _Choice(places, best, np.full(shape_of(places), -1))
        for index in indices:
            found = self._parts[index].cells(places, self._paths)
            self._compare(choice, self._parts[index], found)
            is_better = _is_better(found, best)
            choice.winners[is_better] = index
            for path, values in found.items():
                np.copyto(best[path], values, where=is_better)
        return choice

    def _conflict(self, places: Places, cells: Array, parts: list[Part], what: str) -> InputError:
        cell = described(self._layout.point_at(places, np.argwhere(cells)[0]))
        names = " and ".join(str(part.results.folder) for part in parts)
        return InputError(f"{names} hold conflicting values at {cell}: {what}")

    def _compare(self, choice: _Choice, part: Part, found: Columns) -> None:
        places, best, winners = choice
        if not (in_both := _is_finished(found) & _is_finished(best)).any():
            return
        is_alike = found["samples"] == best["samples"]
        is_close = np.isclose(found["rate"], best["rate"], TOLERANCE, 0, equal_nan=True)
        is_refined = (_samples_of(found) != _samples_of(best)) | _differ_in_error(found, best)
        apart = np.abs(found["rate"] - best["rate"])
        is_close |= is_refined & (apart <= _ERRORS_APART * (found["error"] + best["error"]))
        differs = in_both & ((found["status"] != best["status"]) | (is_alike & ~is_close))
        for index in np.unique(winners[in_both & ~is_alike]):  # they must share their first samples
            for inner in self._layout.parts(SAMPLES, places):
                rows = (one.rows(SAMPLES, inner) for one in (self._parts[index], part))
                here, differ = _within(inner, places), _rows_differ(SAMPLES, *rows)
                differs[here] |= (in_both & (winners == index))[here] & differ
        conflicts = {"rate": (differs, "bit/s/Hz")}
        for path in metric_means(self._layout):
            differ = np.abs(best[path] - found[path]) > TOLERANCE * np.abs(best[path]) + 1e-12
            conflicts[path] = in_both & ~is_refined & differ, f"for {metric_at(path)}"
        for path, (cells, words) in conflicts.items():
            if cells.any():
                values = f"{best[path][cells][0]:.6g} and {found[path][cells][0]:.6g} {words}"
                raise self._conflict(places, cells, [self._parts[winners[cells][0]], part], values)

    def check(self) -> None:
        """Raises `InputError` at the first conflict."""
        for _ in self._choices():
            pass

    def write(self, writer: Writer) -> int:
        """Returns how many cells were copied. The output must be the first of the parts."""
        copied = 0
        for places, cells, winners in self._choices():
            if not (is_taken := winners > 0).any():
                continue
            for index in np.unique(winners[is_taken]):
                texts = self._parts[index].results.attribute("reasons")
                is_stopped = (winners == index) & (cells["reason"] >= 0)
                codes, place = np.unique(cells["reason"][is_stopped], return_inverse=True)
                new_codes = [writer.code_of(texts[code]) for code in codes]
                cells["reason"][is_stopped] = np.array(new_codes, int)[place]
            writer.set_cells(places, cells, is_taken)
            for path in self._layout.wide:
                for inner in self._layout.parts(path, places):
                    self._copy_rows(writer, path, inner, winners[_within(inner, places)])
                    writer.make_room()
            copied += int(is_taken.sum())
            if writer.is_due():
                writer.commit()
        writer.commit()
        return copied

    def _copy_rows(self, writer: Writer, path: str, places: Places, winners: Array) -> None:
        spec = VARIABLES[path]
        if spec.monte_carlo_only and not writer.results.is_simulated(places).any():
            return
        for index in np.unique(winners[winners > 0]):
            part, chosen = self._parts[index], self._layout.over_cells(path, winners == index)
            rows = part.rows(path, places)
            if spec.level < Level.CELL and not spec.monte_carlo_only:  # other cells share them
                differ = chosen & _rows_differ(path, writer.read(path, places), rows)
                if differ.any():
                    cells = (winners == index) & self._layout.to_cells(path, differ)
                    what = f"{path} differs from another store's"
                    raise self._conflict(places, cells, [part], what)
                chosen &= ~spec.is_blank(rows).reshape(*chosen.shape, -1).all(axis=-1)
            elif path not in part.results.layout.variables or path == SAMPLES:
                writer.blank(path, places, winners == index)  # its rows may be the shorter
            writer.tiles[path].write(places, rows, chosen)


def _within(inner: Places, whole: Places) -> tuple[slice, ...]:
    """Where a box lies in an array that holds a larger one."""
    return tuple(
        slice(inner[dim][0] - along[0], inner[dim][-1] - along[0] + 1)
        for dim, along in whole.items()
    )
