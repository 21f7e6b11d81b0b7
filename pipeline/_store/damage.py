"""Finding files that disagree with the records, and mending them.

What can be recovered is written back. The cells of anything else become pending.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pipeline._axes import METHOD
from pipeline._config.schema import MONTE_CARLO
from pipeline._store import migration
from pipeline._store.arrays import DamagedError
from pipeline._store.checked import ALTERED, Checked, check, to_cells
from pipeline._store.layout import VARIABLES, Region, Status, group_of, within
from pipeline._store.reader import Results
from pipeline._store.records import DRAWN, Key


class Damage(NamedTuple):
    file: str
    problem: str

    def __str__(self) -> str:
        return f"{self.file} is {self.problem}"


class _Finding(NamedTuple):
    region: Region
    checked: Checked
    undecodable: list[Key]
    damage: list[Damage]


def _tiles(results: Results) -> dict[str, list[Key]]:
    """Per variable, the chunks to look at, along its outer dimensions: present or expected."""
    layout = results.layout
    expected: dict[str, dict[str, Key]] = {
        path: {} for path in (*layout.wide, *results.layout.scalars)
    }
    for region, block in migration.blocks(results):
        begun = (block["status"] != Status.PENDING) | (block[DRAWN] != 0)
        simulated = layout.axes[METHOD][region[METHOD].start] == MONTE_CARLO
        for path in (
            path for path in expected if simulated or not VARIABLES[path].monte_carlo_only
        ):
            steps = results.array(path).outer_steps
            for key in layout.tiles(steps, region):
                if begun[within(region | layout.tile(steps, key), region)].any():
                    expected[path][str(key)] = key
    for path, keys in expected.items():
        array = results.array(path)
        outer = ({dim: key[dim] for dim in array.outer_steps} for key in array.present())
        present = {
            str(key): key
            for key in outer
            if any(layout.tiles(array.steps, layout.tile(array.steps, key)))
        }
        # Behind a URL, checking per-user chunks would download the whole dataset on every resume.
        if results.folder.is_local or not group_of(path) or results.moves(group_of(path)):
            keys |= present
        else:
            expected[path] = {name: key for name, key in keys.items() if name not in present}
    return {path: list(keys.values()) for path, keys in expected.items()}


def _inspect(results: Results, path: str, key: Key) -> _Finding:
    array, layout = results.array(path), results.layout
    region = layout.bounded(array.dims, layout.tile(array.steps, key))
    records = results.records.read(results.cells_of(path, region))
    values, undecodable = array.blank(region), []
    for chunk in layout.tiles(array.steps, region):
        part = layout.tile(array.steps, chunk)
        try:
            values[within(part, region)] = array.read(part)
        except DamagedError:
            undecodable.append(chunk)
    checked = check(results, path, region, values, records)
    damage = [Damage(array.file(chunk), "damaged") for chunk in undecodable]
    if checked.wrong.any() and not damage:
        file = array.file(key)
        damage = [Damage(file, ALTERED if results.folder.exists(file) else "missing")]
    return _Finding(region, checked, undecodable, damage)


def find_damage(results: Results) -> list[Damage]:
    """Writes nothing, and may be called during a run."""
    found = []
    for path, keys in _tiles(results).items():
        for key in keys:
            try:
                if not results.has_records:
                    migration.read(
                        results, path, results.layout.tile(results.array(path).steps, key)
                    )
                elif _inspect(results, path, key).damage:
                    results.forget()  # a run may have gone on since its records were read
                    found += _inspect(results, path, key).damage
            except DamagedError as error:
                found.append(Damage(error.file, error.problem))
    return list(dict.fromkeys(found))


def _restore_records(results: Results) -> Iterator[Damage]:
    for key in migration.block_keys(results):
        try:
            if results.has_records:
                block = results.records.load(key)
                # Killed while they gained samples: done as before, if their rows still say so.
                if (
                    reopened := (block["status"] == Status.PENDING) & ~np.isnan(block["rate"])
                ).any():
                    block["status"][reopened] = Status.DONE
                    results.records.save(key, block)
                continue
        except DamagedError as error:
            yield Damage(error.file, error.problem)
        results.records.save(key, migration.derive(results, key))
    results.has_records = True


def repair(results: Results) -> list[Damage]:
    """Records change first, so that a crash hides nothing. The caller holds the lock."""
    found = list(_restore_records(results))
    for path, keys in _tiles(results).items():  # rows first: losing them changes single values
        # Rows may have swapped places, so none is written until all have been read.
        with tempfile.TemporaryDirectory() as scratch:
            staged: list[tuple[Region, list[Key], Path]] = []
            for key in keys:
                region, checked, undecodable, damage = _inspect(results, path, key)
                found += damage
                if checked.lost.any():
                    lost = to_cells(results, path, checked.lost)
                    results.records.clear(results.cells_of(path, region), lost)
                if undecodable or checked.differs.any():
                    np.save(file := Path(scratch, f"{len(staged)}.npy"), checked.values)
                    staged.append((region, undecodable, file))
            for region, undecodable, file in staged:
                for chunk in undecodable:
                    results.array(path).delete(chunk)
                results.array(path).write(region, np.load(file))
    return found
