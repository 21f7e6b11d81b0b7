"""The sweep's account with the store: what a block goes on from, and recording its outcome.

Every step works on a whole block, so that its cost does not go by cells.
"""

import logging
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pipeline._axes import METHOD, Level
from pipeline._config.interpolation import concealed
from pipeline._errors import InputError
from pipeline._store.layout import FINGERPRINT, SAMPLES, VARIABLES, Status, metric_at, metric_paths
from pipeline._store.places import Columns, Places
from pipeline._store.writer import Writer
from pipeline._study.study import Study
from pipeline._sweep import revisits
from pipeline._sweep.blocks import SENT_ARRAYS, USER_ARRAYS, Block, Earlier, Finished, Grid, Outcome
from pipeline._sweep.gaps import Gaps
from pipeline._sweep.rating import RANDOM_BY_ITSELF
from pipeline._types import Array
from sere._internal import WarningCode

_OUTDATED = (
    "cells that get more samples lose their value of {}, since this run lacks that metric; a run "
    "with it among its metrics computes it again"
)
_log = logging.getLogger("pipeline")


def _of_method(cells: Columns, place: int) -> Columns:
    return {name: values[place] for name, values in cells.items()}


class Ledger:
    def __init__(self, study: Study, writer: Writer, gaps: Gaps) -> None:
        self._study, self._writer, self._layout = study, writer, writer.results.layout
        self._grid, self._gaps = Grid(study), gaps
        self._goal, self._per_user = study.config.sweep.fading_samples, study.config.store.per_user
        self._failed_pieces: dict[tuple[range, ...], Array] = {}
        self._warnings: set[str] = set()
        self.finished = 0
        self.failures: Counter[str] = Counter()

    def _warn(self, text: str) -> None:
        """Of each thing once, as soon as it shows."""
        if text not in self._warnings:
            _log.warning("Warning: %s", text)
            self._warnings.add(text)

    def _simulated(self, places: Places) -> Places:
        first = self._grid.sampler
        return places | {METHOD: places[METHOD][first : first + 1]}

    def earlier(self, block: Block) -> Earlier | None:
        """The samples that the block need not draw again."""
        wanted = (block.cells() & self._grid.of(block.box).sampled).any(axis=0)
        if not (wanted.any() and self._study.adds_samples):
            return None
        places, samples = self._simulated(self._gaps.places(block.box)), block.samples
        cells = _of_method(self._writer.cells(places, ["status", "samples", "seconds"]), 0)
        if self._per_user:  # per-user means go on only from a done cell's
            counts = cells["samples"] * (wanted & (cells["status"] == Status.DONE))
            if not counts.any():
                return None
            rows = {path: self._writer.read(path, places) for path in self._running_means()}
            rows = {p: r[0] if VARIABLES[p].level == Level.CELL else r for p, r in rows.items()}
            return Earlier(np.arange(self._goal) < counts[..., None], rows)
        if not (begun := wanted & ~np.isnan(cells["seconds"])).any():
            return None
        held = self._writer.read(SAMPLES, places)[..., samples.start : samples.stop]
        return Earlier(~np.isnan(held) & begun[..., None], {})

    def _running_means(self) -> Iterator[str]:
        yield from (*USER_ARRAYS, "users/stderr")
        yield from SENT_ARRAYS if self._study.keeps_powers else ()

    def lacking_only_metrics(self, block: Block) -> Finished | None:
        if not self._study.config.metrics:
            return None
        cells = self._writer.cells(self._gaps.places(block.box), ["status", *revisits.FIELDS])
        chosen = revisits.keep_their_rates(self._study, cells) & block.cells()
        return Finished(chosen, cells) if chosen.any() else None

    def fingerprints(self, block: Block) -> Array | None:
        if not self._study.makes_own_networks:
            return None
        return self._writer.read(FINGERPRINT, self._gaps.places(block.box))

    def record(self, block: Block, outcome: Outcome) -> list[Block]:
        """Returns what is left to do of the block."""
        self._record_files(outcome)
        places, grid, got = self._gaps.places(block.box), self._grid.of(block.box), outcome.cells
        cells, kept = self._writer.cells(places), np.array(False)
        if "auto_samples" in got:
            kept = revisits.keep_the_finer(self._study, got, cells)
            got["status"][kept] = Status.PENDING
            for path in filter(metric_at, got):
                got[path][kept] = np.nan
        done = got["status"] == Status.DONE
        measured = self._record_metrics(got, places, cells)
        if (direct := done & ~grid.sampled).any():
            for name in got.keys() & cells.keys() - {"status", "reason"}:
                np.copyto(cells[name], got[name], where=direct)
            np.copyto(cells["samples"], self._goal, where=direct & grid.simulated)
            self._finish(cells, direct)
            for doubt in np.unique(cells["doubt"][direct & (cells["doubt"] > 0)]):
                self._warn(f"in some cells, {WarningCode(doubt).text}")
        if (block.cells() & grid.sampled).any():
            self._record_samples(block, outcome, places, cells)
        if (got["status"] > Status.DONE).any():
            self._record_stops(block, outcome, cells)
        self._record_rows(outcome, places, measured)
        self._writer.set_cells(places, cells, block.cells())
        for witness in outcome.witnesses:
            if not witness.is_reproducible:
                self._warn(RANDOM_BY_ITSELF.format(witness.functions))
        return self._left_of(block, kept, cells) if kept.any() else []

    def _left_of(self, block: Block, kept: Array, cells: Columns) -> list[Block]:
        """A cell that keeps its finer result needs the metrics of that one."""
        study = self._study
        left = kept & revisits.lack_metrics(study, cells) & revisits.keep_their_rates(study, cells)
        self.finished += int(np.count_nonzero(kept & ~left))
        return [block._replace(wanted=left)] if left.any() else []

    def _record_files(self, outcome: Outcome) -> None:
        """Raises `InputError` if cells rest on another version of a file than earlier ones."""
        new, known = self._writer.opened, self._writer.results.journal.opened
        for path, digest, network in outcome.opened:
            name = concealed(self._study.config, path)
            if (entry := new.get(name) or known.get(name)) is None:
                new[name] = {"digest": digest, "network": network}
            elif entry["digest"] != digest:
                raise InputError(
                    f"{name}, which a function of yours uses, has changed during the run, or "
                    "differs between machines. No result of the other version is saved; restore "
                    "the file, or choose another output="
                )

    def _record_metrics(self, got: Columns, places: Places, cells: Columns) -> dict[str, Array]:
        """Returns the cells that gain each. A new rate outdates the metrics of the old one."""
        done, gaining = got["status"] == Status.DONE, {}
        for name in self._layout.metrics:
            of_cell, of_users = metric_paths(name)
            new = got.get(of_cell, np.full(done.shape, np.nan))
            has_old, has_new = np.isfinite(cells[of_cell]), np.isfinite(new)
            if (outdated := done & has_old & ~has_new).any():
                self._warn(_OUTDATED.format(name))
                if self._per_user:
                    self._writer.blank(of_users, places, outdated)
            gaining[name] = has_new & (done | ~has_old)
            np.copyto(cells[of_cell], new, where=done | gaining[name])
        self.finished += int(np.count_nonzero(np.any([*gaining.values()], axis=0) & ~done))
        return gaining

    def _finish(self, cells: Columns, chosen: Array) -> None:
        np.copyto(cells["status"], Status.DONE, where=chosen, casting="unsafe")
        np.copyto(cells["reason"], -1, where=chosen)
        self.finished += int(np.count_nonzero(chosen))

    def _record_samples(
        self, block: Block, outcome: Outcome, places: Places, every: Columns
    ) -> None:
        """The mean is always taken over the stored samples, however they were split up."""
        method, goal, places = self._grid.sampler, self._goal, self._simulated(places)
        cells, rows = _of_method(every, method), self._writer.read(SAMPLES, places)
        status = outcome.cells["status"][method]
        wanted = (block.cells() & self._grid.of(block.box).sampled)[method] & (
            status <= Status.DONE
        )
        is_begun = ~np.isnan(cells["seconds"])
        if outcome.samples is not None:
            added = wanted & (status == Status.DONE)
            rows[added & ~is_begun] = np.nan
            goes_on = is_begun & ~(self._per_user & ~np.isnan(outcome.samples[..., 0]))
            seconds = outcome.cells["seconds"][method] + np.where(goes_on, cells["seconds"], 0)
            np.copyto(cells["seconds"], seconds, where=added)
            span = rows[..., block.samples.start : block.samples.stop]
            np.copyto(span, outcome.samples, where=added[..., None] & ~np.isnan(outcome.samples))
            self._writer.tiles[SAMPLES].write(places, rows, added)
        is_counted = (cells["status"] == Status.DONE) & (cells["samples"] >= goal)
        is_complete = wanted & ~is_counted & ~np.isnan(rows[..., :goal]).any(axis=-1)
        samples = rows[..., :goal][is_complete]
        cells["rate"][is_complete], cells["samples"][is_complete] = samples.mean(axis=-1), goal
        cells["bias"][is_complete] = cells["doubt"][is_complete] = 0  # the samples are independent
        if goal > 1:
            cells["stderr"][is_complete] = samples.std(axis=-1, ddof=1) / np.sqrt(goal)
        self._finish(cells, is_complete)

    def _record_stops(self, block: Block, outcome: Outcome, cells: Columns) -> None:
        status, reason = outcome.cells["status"], outcome.cells["reason"]
        stopped = (status > Status.DONE) & (cells["status"] != Status.INFEASIBLE)
        if len(block.samples) < self._goal:  # a split cell may stop several times, and counts once
            seen = self._failed_pieces.setdefault(tuple(block.box.values()), np.zeros_like(stopped))
            stopped &= ~seen
            seen |= stopped
        self.finished += int(np.count_nonzero(stopped))
        failed = np.bincount(reason[stopped & (status == Status.FAILED)])
        self.failures.update({outcome.reasons[i]: int(failed[i]) for i in np.flatnonzero(failed)})
        stopped &= cells["status"] != Status.DONE  # failing to add samples undoes no earlier ones
        codes = np.array(list(map(self._writer.code_of, outcome.reasons)))
        cells["status"][stopped] = status[stopped]
        cells["reason"][stopped] = codes[reason[stopped]]

    def _record_rows(self, outcome: Outcome, places: Places, measured: dict[str, Array]) -> None:
        status = outcome.cells["status"]
        for path, packed in outcome.rows.items():
            spec = VARIABLES[path]
            chosen = measured.get(metric_at(path), status == Status.DONE)
            if path == FINGERPRINT:  # a network whose cells have all failed may yet be mended
                chosen = chosen | (status == Status.INFEASIBLE)
            elif spec.level < Level.SETTING:
                chosen = status != Status.PENDING
            elif spec.monte_carlo_only:
                chosen = chosen & self._grid.simulated
            rows = self._layout.over_cells(path, chosen) & packed.filled
            self._writer.tiles[path].take(places, packed, rows)
