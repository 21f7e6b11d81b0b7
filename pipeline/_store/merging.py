"""Copying the cells of several stores into one, a block of records and a chunk at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pipeline._axes import METHOD, REALIZATION, shown
from pipeline._config.schema import MONTE_CARLO
from pipeline._errors import InputError
from pipeline._store import migration
from pipeline._store.checked import over_cells, read_checked, to_cells
from pipeline._store.fingerprints import fingerprint, is_blank
from pipeline._store.identity import Identity
from pipeline._store.layout import (
    SAMPLES,
    TOLERANCE,
    VARIABLES,
    Layout,
    Level,
    Region,
    Status,
    extent,
    metric_paths,
    within,
)
from pipeline._store.places import Key, Places, gather, overlaps
from pipeline._store.records import DRAWN
from pipeline._store.results import Results
from pipeline._store.writer import Reasons, save_records
from pipeline._types import Array

_WORTH = np.zeros(len(Status))
_WORTH[[Status.FAILED, Status.INFEASIBLE, Status.DONE]] = 1, 2, 3
_ERRORS_APART = 3  # beyond chance, even among a billion cells


class Part:
    """A store, seen at the places of the merged one."""

    def __init__(self, results: Results, target: Identity) -> None:
        own = Identity.of_store(results).with_axes(target.layout.keys, target.defaults)
        layout = replace(own.layout, metrics=target.layout.metrics)  # so all records are alike
        self.results = migration.with_records(Results(results.folder, layout=layout))
        self._target, self._there, self._here = target.layout, {}, {}
        for dim, labels in own.aligned(target).layout.axes.items():
            self._there[dim] = np.array([target.layout.places[dim][one] for one in labels])
            self._here[dim] = np.full(target.layout.size(dim), -1)
            self._here[dim][self._there[dim]] = np.arange(len(labels))

    def blocks(self, steps: dict[str, int]) -> Iterator[tuple[int, ...]]:
        """The merged store's blocks in which it has cells."""
        for key in self.results.records.keys():  # noqa: SIM118
            places: Places = {
                dim: self._there[dim][span] if dim in self._there else range(span.start, span.stop)
                for dim, span in self.results.records.region(key).items()
            }
            yield from (tuple(one.key.values()) for one in overlaps(places, steps))

    def _places(self, region: Region) -> Places:
        """Its own places for the merged store's; -1 where it has none."""
        realizations = np.r_[region[REALIZATION]]
        realizations[realizations >= self.results.layout.size(REALIZATION)] = -1
        return {dim: self._here[dim][region[dim]] for dim in region if dim != REALIZATION} | {
            REALIZATION: realizations
        }

    def records(self, region: Region) -> Array:
        return self.results.records.select(self._places(region))

    def rows(self, path: str, region: Region) -> Array:
        spec, steps = VARIABLES[path], self.results.array(path).outer_steps
        shape = extent(self._target.bounded(self._target.dims(path), region))

        def load(key: Key) -> Array:
            return read_checked(self.results, path, self.results.layout.tile(steps, key))

        return gather(self._places(region), steps, load, np.full(shape, spec.fill, spec.dtype))


class _Choice(NamedTuple):
    region: Region
    records: Array
    winners: Array
    """Per cell, the part that has its best result, or -1."""


def _finished(records: Array) -> Array:
    return np.asarray((records["status"] == Status.DONE) | (records["status"] == Status.INFEASIBLE))


def _samples_of(records: Array) -> Array:
    return np.asarray(records["samples"] + records["auto_samples"])


def _differ_in_error(ours: Array, theirs: Array) -> Array:
    """As cells of `auto` do that had other tolerances."""
    return ~np.isclose(ours["error"], theirs["error"], 10 * TOLERANCE, 0, equal_nan=True)


def _conflict(
    layout: Layout, region: Region, cells: Array, parts: list[Part], what: str
) -> InputError:
    places = zip(region.items(), np.argwhere(cells)[0], strict=True)
    cell = " ".join(
        f"{dim}={shown(layout.labels(dim)[span.start + i])}" for (dim, span), i in places
    )
    names = " and ".join(str(part.results.folder) for part in parts)
    return InputError(f"{names} hold conflicting values at {cell}: {what}")


class Merger:
    """Of two results for a cell it prefers more samples, less error, more variables, less time."""

    def __init__(self, parts: list[Part], layout: Layout) -> None:
        self._parts, self._layout = parts, layout
        self._steps = {dim: layout.block.get(dim, 1) for dim in layout.cell_dims}

    def _choices(self) -> Iterator[tuple[Key, _Choice]]:
        sharing: dict[tuple[int, ...], set[int]] = {}
        for index, part in enumerate(self._parts):
            for key in part.blocks(self._steps):
                sharing.setdefault(key, set()).add(index)
        for key, indices in sorted(sharing.items()):
            named = dict(zip(self._steps, key, strict=True))
            yield named, self._choose(self._layout.tile(self._steps, named), sorted(indices))

    def _choose(self, region: Region, indices: list[int]) -> _Choice:
        best = self._parts[0].results.records.blank(extent(region))
        choice = _Choice(region, best, np.full(best.shape, -1))
        for index in indices:
            found = self._parts[index].records(region)
            self._parts[index].results.forget()  # there may be thousands of parts
            self._compare(choice, self._parts[index], found)
            lead = _WORTH[found["status"]] - _WORTH[best["status"]]
            more = _samples_of(found) - _samples_of(best)
            finer = np.where(found["error"] < best["error"], 1, -1)
            more = np.where(more, more, finer * _differ_in_error(found, best))
            more = np.where(more, more, self._variables_in(found) - self._variables_in(best))
            quicker = (more == 0) & (found["seconds"] < best["seconds"])
            better = (lead > 0) | (
                (lead == 0) & (found["status"] == Status.DONE) & ((more > 0) | quicker)
            )
            best[better], choice.winners[better] = found[better], index
        return choice

    def _variables_in(self, records: Array) -> Array:
        metrics = [np.isfinite(records[metric_paths(name)[0]]) for name in self._layout.metrics]
        return np.sum([records[path] != 0 for path in self._layout.wide] + metrics, axis=0)

    def _compare(self, choice: _Choice, part: Part, found: Array) -> None:
        region, best, winners = choice
        both = _finished(found) & _finished(best)
        alike = found["samples"] == best["samples"]
        close = np.isclose(found["rate"], best["rate"], TOLERANCE, 0, equal_nan=True)
        is_refined = (_samples_of(found) != _samples_of(best)) | _differ_in_error(found, best)
        apart = np.abs(found["rate"] - best["rate"])
        close |= is_refined & (apart <= _ERRORS_APART * (found["error"] + best["error"]))
        differing = both & ((found["status"] != best["status"]) | (alike & ~close))
        for index in np.unique(winners[both & ~alike]):  # they must share their first samples
            other, steps = self._parts[index], self._layout.chunks(SAMPLES)
            for tile in self._tiles(
                region, {dim: steps[dim] for dim in self._layout.outer(SAMPLES)}
            ):
                ours, theirs = other.rows(SAMPLES, tile), part.rows(SAMPLES, tile)
                differ = (np.abs(ours - theirs) > TOLERANCE * np.abs(ours)).any(axis=-1)
                here = within(tile, region)
                differing[here] |= (both & (winners == index))[here] & to_cells(
                    part.results, SAMPLES, differ
                )
        conflicts = {"rate": (differing, "bit/s/Hz")}
        for name in self._layout.metrics:
            ours, theirs = best[path := metric_paths(name)[0]], found[path]
            differ = np.abs(ours - theirs) > TOLERANCE * np.abs(ours) + 1e-12
            conflicts[path] = both & ~is_refined & differ, f"for {name}"
        for path, (cells, words) in conflicts.items():
            if cells.any():
                values = f"{best[path][cells][0]:.6g} and {found[path][cells][0]:.6g} {words}"
                parts = [self._parts[winners[cells][0]], part]
                raise _conflict(self._layout, region, cells, parts, values)

    def _tiles(self, region: Region, steps: dict[str, int]) -> Iterator[Region]:
        """The parts of a block that lie in one chunk each."""
        for key in self._layout.tiles(steps, region):
            tile = self._layout.tile(steps, key)
            yield region | {
                d: slice(max(s.start, region[d].start), min(s.stop, region[d].stop))
                for d, s in tile.items()
            }

    def check(self) -> None:
        """Raises `InputError` at the first conflict."""
        for _ in self._choices():
            pass

    def write(self, output: Results, check_lock: Callable[[], None]) -> int:
        """Returns how many cells were copied. The output must be the first of the parts."""
        reasons, copied = Reasons(output), 0
        for key, (region, records, winners) in self._choices():
            before = output.records.load(key)
            for index in np.unique(winners[winners >= 0]):
                part = self._parts[index].results
                chosen = (winners == index) & (records["reason"] >= 0)
                if part.folder.place == output.folder.place:
                    winners[winners == index] = -1
                    continue
                texts = dict(enumerate(part.reasons()))
                codes = records["reason"][chosen].tolist()
                records["reason"][chosen] = [
                    reasons.code(texts[c]) if c in texts else -1 for c in codes
                ]
            if not (taken := winners >= 0).any():
                continue
            check_lock()
            reasons.save()
            if (replaced := taken & (before["status"] != Status.PENDING)).any():
                output.records.clear(region, replaced)
            simulated = self._layout.axes[METHOD][region[METHOD].start] == MONTE_CARLO
            for path in self._layout.wide:
                if simulated or not VARIABLES[path].monte_carlo_only:
                    self._copy_rows(output, path, _Choice(region, records, winners))
            save_records(output, key, np.where(taken, records, before), before)
            copied += int(taken.sum())
        return copied

    def _copy_rows(self, output: Results, path: str, choice: _Choice) -> None:
        array, spec = output.array(path), VARIABLES[path]
        field = DRAWN if path == SAMPLES else path
        shared = spec.level < Level.CELL and not spec.monte_carlo_only
        for tile in self._tiles(choice.region, array.outer_steps):
            here = within(tile, choice.region)
            records, winners = choice.records[here], choice.winners[here]
            if not (wanted := (winners >= 0) & (records[field] != 0)).any():
                continue
            values, changed = np.array(array.read(tile)), False
            for index in np.unique(winners[wanted]):
                part = self._parts[index]
                rows = over_cells(output, path, wanted & (winners == index))
                found = part.rows(path, tile)
                part.results.forget()
                if shared:  # another cell may have brought the row already
                    held = rows & ~is_blank(path, values).reshape(*rows.shape, -1).all(axis=-1)
                    if not np.allclose(values[held], found[held], TOLERANCE, 0, equal_nan=True):
                        cells = wanted & to_cells(output, path, held)
                        raise _conflict(
                            self._layout,
                            tile,
                            cells,
                            [part],
                            f"{path} differs from another store's",
                        )
                    rows = rows & ~held
                values[rows], changed = found[rows], changed or bool(rows.any())
            if changed:
                array.write(tile, values)
            prints = np.broadcast_to(
                to_cells(output, path, fingerprint(path, values)), wanted.shape
            )
            records[field][wanted] = prints[wanted]
