"""Finding files that disagree with the records."""

from typing import NamedTuple

from pipeline._axes import METHOD
from pipeline._config.schema import MONTE_CARLO
from pipeline._store import migration
from pipeline._store.arrays import DamagedError
from pipeline._store.checked import ALTERED, Checked, check
from pipeline._store.layout import VARIABLES, Region, Status, group_of, within
from pipeline._store.places import Key
from pipeline._store.records import DRAWN
from pipeline._store.results import Results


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


def suspect_chunks(results: Results) -> dict[str, list[Key]]:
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


def inspect_chunk(results: Results, path: str, key: Key) -> _Finding:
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
    for path, keys in suspect_chunks(results).items():
        for key in keys:
            try:
                if not results.has_records:
                    migration.read(
                        results, path, results.layout.tile(results.array(path).steps, key)
                    )
                elif inspect_chunk(results, path, key).damage:
                    results.forget()  # a run may have gone on since its records were read
                    found += inspect_chunk(results, path, key).damage
            except DamagedError as error:
                found.append(Damage(error.file, error.problem))
    return list(dict.fromkeys(found))
