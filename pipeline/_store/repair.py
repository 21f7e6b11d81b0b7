"""Mending a store: what can be recovered is written back, and other cells become pending."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pipeline._store import migration
from pipeline._store.arrays import DamagedError
from pipeline._store.checked import to_cells
from pipeline._store.damage import Damage, inspect_chunk, suspect_chunks
from pipeline._store.layout import Region, Status
from pipeline._store.places import Key
from pipeline._store.results import Results


def _restore_records(results: Results) -> Iterator[Damage]:
    for key in migration.block_keys(results):
        try:
            if results.has_records:
                block = results.records.load(key)
                # A run was killed while adding samples to these cells. They count as done if their
                # rows are unchanged.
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
    for path, keys in suspect_chunks(
        results
    ).items():  # rows first: losing them changes single values
        # Rows may have swapped places, so none is written until all have been read.
        with tempfile.TemporaryDirectory() as scratch:
            staged: list[tuple[Region, list[Key], Path]] = []
            for key in keys:
                region, checked, undecodable, damage = inspect_chunk(results, path, key)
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
