"""The sweep's account with the store: what a block goes on from, and recording its outcome.

Every step works on a whole block, so that its cost does not go by cells.
"""

import logging
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from pipeline._axes import METHOD, Level
from pipeline._store.checked import over_cells, to_cells
from pipeline._store.fingerprints import fingerprint
from pipeline._store.layout import (
    SAMPLES,
    VARIABLES,
    Status,
    group_of,
    metric_at,
    metric_paths,
)
from pipeline._store.places import Places
from pipeline._store.records import DRAWN, Columns
from pipeline._store.writer import Writer
from pipeline._study.study import Study
from pipeline._sweep import stored_cells
from pipeline._sweep.blocks import SENT_ARRAYS, USER_ARRAYS, Block, Earlier, Finished, Grid, Outcome
from pipeline._sweep.gaps import Gaps, lack_powers
from pipeline._sweep.rating import RANDOM_BY_ITSELF
from pipeline._sweep.refining import keep_the_finer
from pipeline._types import Array
from sere._internal import Doubt

_OUTDATED = (
    "cells that get more samples lose their value of {}, since this run lacks that metric; a run "
    "with it among its metrics computes it again"
)
_log = logging.getLogger("pipeline")


def _of_method(records: Columns, place: int) -> Columns:
    return {name: values[place] for name, values in records.items()}


class Ledger:
    def __init__(self, study: Study, writer: Writer) -> None:
        self._study, self._writer, self._results = study, writer, writer.results
        self._grid, self._gaps = Grid(study), Gaps(study, writer.results)
        self._goal, self._per_user = study.config.sweep.fading_samples, study.config.store.per_user
        self._failed_pieces: dict[tuple[range, ...], Array] = {}
        self._doubts: set[int] = set()
        self._random_functions: set[str] = set()
        self._outdated_metrics: set[str] = set()
        self.finished = 0
        self.failures: Counter[str] = Counter()

    def _simulated(self, places: Places) -> Places:
        first = self._grid.sampler
        return places | {METHOD: places[METHOD][first : first + 1]}

    def earlier(self, block: Block) -> Earlier | None:
        """The samples that the block need not draw again."""
        wanted = (block.cells() & self._grid.of(block.box).sampled).any(axis=0)
        if not (wanted.any() and self._study.adds_samples):
            return None
        places, samples = self._simulated(self._gaps.places(block.box)), block.samples
        records = _of_method(self._writer.records.read(places), 0)
        if self._per_user:  # per-user means go on only from a done cell's
            is_done = (records["status"] == Status.DONE) & ~lack_powers(self._study, records)
            counts = records["samples"] * (wanted & is_done)
            if not counts.any():
                return None
            rows = {path: self._writer.rows[path].read(places) for path in self._running_means()}
            rows = {p: r[0] if VARIABLES[p].level == Level.CELL else r for p, r in rows.items()}
            return Earlier(np.arange(self._goal) < counts[..., None], rows)
        # Where the time was lost, only drawing again gives it back.
        if not (begun := wanted & (records[DRAWN] != 0) & ~np.isnan(records["seconds"])).any():
            return None
        held = self._writer.rows[SAMPLES].read(places)[..., samples.start : samples.stop]
        return Earlier(~np.isnan(held) & begun[..., None], {})

    def lacking_only_metrics(self, block: Block) -> Finished | None:
        if not self._study.config.metrics:
            return None
        records = self._writer.records.read(self._gaps.places(block.box))
        cells = stored_cells.keep_their_rates(self._study, records) & block.cells()
        if not (cells := cells & ~lack_powers(self._study, records)).any():
            return None
        empty = self._results.records.empty
        held = {
            name: records.get(name, np.broadcast_to(empty[name], cells.shape))
            for name in stored_cells.FIELDS
        }
        return Finished(cells, held)

    def _running_means(self) -> Iterator[str]:
        yield from (*USER_ARRAYS, "users/stderr")
        yield from SENT_ARRAYS if self._study.keeps_powers else ()

    def record(self, block: Block, outcome: Outcome) -> None:
        places, grid, got = self._gaps.places(block.box), self._grid.of(block.box), outcome.cells
        records = self._writer.records.read(places)
        if "auto_samples" in got and (kept := keep_the_finer(self._study, got, records)).any():
            got["status"] = np.where(kept, Status.PENDING, got["status"])
            for path in filter(metric_at, got):
                got[path][kept] = np.nan
            self.finished += int(np.count_nonzero(kept))
        done = got["status"] == Status.DONE
        committed = self._committed(outcome.rows, places, records)
        measured = self._record_metrics(got, records)
        if (direct := done & ~grid.sampled).any():
            for name in got.keys() & records.keys() - {"status", "reason"}:
                np.copyto(records[name], got[name], where=direct)
            np.copyto(records["samples"], self._goal, where=direct & grid.simulated)
            self._finish(records, direct)
            self._warn(records["doubt"][direct])
        if (block.cells() & grid.sampled).any():
            self._record_samples(block, outcome, places, records)
        if (got["status"] > Status.DONE).any():
            self._record_stops(block, outcome, records)
        for path, held in committed.items():
            cells = measured.get(metric_at(path))
            self._record_rows(path, outcome, places, records, held, cells)
        self._writer.records.write(places, records)
        for names in set(outcome.random_functions) - self._random_functions:
            _log.warning("Warning: %s", RANDOM_BY_ITSELF.format(names))
            self._random_functions.add(names)

    def _record_metrics(self, got: Columns, records: Columns) -> dict[str, Array]:
        """Returns the cells that gain each. A new rate outdates the metrics of the old one."""
        done, gaining = got["status"] == Status.DONE, {}
        for name in self._results.layout.metrics:
            of_cell, of_users = metric_paths(name)
            new = got.get(of_cell, np.full(done.shape, np.nan))
            has_old, has_new = np.isfinite(records[of_cell]), np.isfinite(new)
            if (done & has_old & ~has_new).any() and name not in self._outdated_metrics:
                _log.warning("Warning: %s", _OUTDATED.format(name))
                self._outdated_metrics.add(name)
            gaining[name] = has_new & (done | ~has_old)
            np.copyto(records[of_cell], new, where=done | gaining[name])
            if of_users in records:
                records[of_users][done] = 0
        self.finished += int(np.count_nonzero(np.any([*gaining.values()], axis=0) & ~done))
        return gaining

    def _warn(self, doubts: Array) -> None:
        """Of each kind once, as soon as it shows."""
        for doubt in set(np.unique(doubts[doubts > 0]).tolist()) - self._doubts:
            _log.warning("Warning: in some cells, %s", Doubt(doubt).text)
            self._doubts.add(doubt)

    def _finish(self, records: Columns, cells: Array) -> None:
        np.copyto(records["status"], Status.DONE, where=cells, casting="unsafe")
        np.copyto(records["reason"], -1, where=cells)
        self.finished += int(np.count_nonzero(cells))

    def _record_samples(
        self, block: Block, outcome: Outcome, places: Places, all_records: Columns
    ) -> None:
        """The mean is always taken over the stored samples, however they were split up."""
        method, goal, places = self._grid.sampler, self._goal, self._simulated(places)
        records, rows = _of_method(all_records, method), self._writer.rows[SAMPLES].read(places)
        status = outcome.cells["status"][method]
        wanted = (block.cells() & self._grid.of(block.box).sampled)[method] & (
            status <= Status.DONE
        )
        if outcome.samples is not None:
            added = wanted & (status == Status.DONE)
            rows[added & np.isnan(records["seconds"])] = np.nan
            afresh = np.isnan(rows[..., :goal]).all(axis=-1)
            afresh |= self._per_user & ~np.isnan(outcome.samples[..., 0])
            seconds = outcome.cells["seconds"][method] + np.where(afresh, 0, records["seconds"])
            np.copyto(records["seconds"], seconds, where=added)
            span = rows[..., block.samples.start : block.samples.stop]
            np.copyto(span, outcome.samples, where=added[..., None] & ~np.isnan(outcome.samples))
            self._writer.rows[SAMPLES].write(places, rows, added)
            np.copyto(records[DRAWN], fingerprint(SAMPLES, rows), where=added)
        counted = (records["status"] == Status.DONE) & (records["samples"] >= goal)
        counted &= ~lack_powers(self._study, records)
        complete = wanted & ~counted & ~np.isnan(rows[..., :goal]).any(axis=-1)
        samples = rows[..., :goal][complete]
        records["rate"][complete], records["samples"][complete] = samples.mean(axis=-1), goal
        records[SAMPLES][complete] = fingerprint(SAMPLES, samples)
        for name in records.keys() & {"bias", "doubt"}:  # independent samples have neither
            records[name][complete] = 0
        if "stderr" in records and goal > 1:
            records["stderr"][complete] = samples.std(axis=-1, ddof=1) / np.sqrt(goal)
        self._finish(records, complete)

    def _record_stops(self, block: Block, outcome: Outcome, records: Columns) -> None:
        status, reason = outcome.cells["status"], outcome.cells["reason"]
        stopped = (status > Status.DONE) & (records["status"] != Status.INFEASIBLE)
        if len(block.samples) < self._goal:  # a split cell may stop several times, and counts once
            seen = self._failed_pieces.setdefault(tuple(block.box.values()), np.zeros_like(stopped))
            stopped &= ~seen
            seen |= stopped
        self.finished += int(np.count_nonzero(stopped))
        failed = np.bincount(reason[stopped & (status == Status.FAILED)])
        self.failures.update({outcome.reasons[i]: int(failed[i]) for i in np.flatnonzero(failed)})
        stopped &= records["status"] != Status.DONE  # failing to add samples undoes no earlier ones
        codes = np.array([self._writer.reasons.code(text) for text in outcome.reasons])
        records["status"][stopped] = status[stopped]
        records["reason"][stopped] = codes[reason[stopped]]
        for path in filter(group_of, self._results.layout.wide):
            if VARIABLES[path].level >= Level.SETTING:
                records[path][stopped] = 0

    def _committed(self, paths: Collection[str], places: Places, own: Columns) -> dict[str, Array]:
        """The fingerprint of each of the block's rows that any cell's record holds."""
        layout, found = self._results.layout, {}
        partial = [dim for dim in places if len(places[dim]) < layout.size(dim)]
        read = {(): (own, own["status"] != Status.PENDING)}
        for path in paths:
            sharing: Any = tuple(dim for dim in partial if dim not in layout.outer(path))
            if (sharing := sharing * VARIABLES[path].is_shared) not in read:
                everyone = places | {dim: range(layout.size(dim)) for dim in sharing}
                records = self._writer.records.read(everyone)
                read[sharing] = records, records["status"] != Status.PENDING
            records, begun = read[sharing]
            found[path] = over_cells(self._results, path, records[path] * begun)
        return found

    def _record_rows(
        self,
        path: str,
        outcome: Outcome,
        places: Places,
        records: Columns,
        committed: Array,
        cells: Array | None,
    ) -> None:
        """A row that cells share is written once, and later cells record its fingerprint.

        `cells` are by default all that were computed.
        """
        spec, packed, status = VARIABLES[path], outcome.rows[path], outcome.cells["status"]
        if cells is None:
            is_the_networks = spec.level < Level.SETTING
            cells = status != Status.PENDING if is_the_networks else status == Status.DONE
        if spec.monte_carlo_only:
            cells &= self._grid.simulated
        chosen = over_cells(self._results, path, cells)
        if spec.is_shared:
            chosen = chosen & (committed == 0)
        kept = ~chosen & (committed != 0) & (committed != packed.prints)
        self._writer.rows[path].take(places, packed, chosen, kept)
        prints = np.where(chosen, packed.prints, committed)
        np.copyto(records[path], to_cells(self._results, path, prints), where=cells)
