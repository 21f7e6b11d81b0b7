"""`make fuzz`: mutated copies of the sample files must give a result or a refusal, and quickly."""

import gzip
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import sere

CASES = Path(__file__).parents[1] / "tests/data/cases"
_SLOW_SECONDS = 5
_SITES = ("degrees_as_xy", "feet", "grid_suffix", "mercator_named_lonlat", "spanish", "users")
_UNITS = ("db", "db", "db_over_noise", "linear", "loss_db", "snr", "amplitude")
_GAIN_KEYS = (
    {},
    {},
    {"gains_missing": 100},
    {"gains_missing": "nan"},
    {"gains_columns": "2-3"},
    {"gains_columns": "AP*"},
    {"gains_axes": "station,user"},
    {"gains_axes": "setup,station,user", "setup": 0},
    {"gains_axes": None},
)
_WORDS = [
    b",",
    b";",
    b'"',
    b"\n",
    b"\t",
    b" ",
    b"\x00",
    b"\xff",
    b"-",
    b".",
    b"1e999",
    b"nan",
    b"9" * 400,
]
_WORDS += [
    b"[",
    b"]",
    b"{",
    b"}",
    b"<",
    b"&",
    b"null",
    b"#",
    b"Total",
    b"lat",
    b"x",
    "°²٣".encode(),
]
_KML = "<kml>{}</kml>".format(
    "".join(
        f"<Placemark><Point><coordinates>8.60{i},50.10{i}</coordinates></Point></Placemark>"
        for i in range(5)
    )
)


def _mutated(data: bytes, chance: random.Random) -> bytes:
    for _ in range(chance.choice([1, 1, 2, 5])):
        at = chance.randrange(len(data) + 1)
        end = at + chance.choice([0, 1, 1, 4, 40])
        piece = chance.choice([b"", chance.choice(_WORDS), chance.randbytes(1), data[at:end] * 3])
        data = data[:at] if chance.random() < 0.05 else data[:at] + piece + data[end:]
    return data


def fuzz(count: int, folder: Path, seed: int = 0) -> Counter[str]:
    """Binary arrays are left to their own libraries' parsers, which are not ours to fuzz."""
    chance, outcomes = random.Random(seed), Counter[str]()
    paths = [
        path
        for kind in ("sites", "gains", "misread", "measured")
        for path in sorted((CASES / kind).iterdir())
    ]
    samples = [
        (path, path.read_bytes())
        for path in paths
        if path.suffix not in (".mat", ".npy", ".npz", ".h5")
    ]
    samples.append((CASES / "sites/sites.kml", _KML.encode()))
    for _ in range(count):
        path, data = chance.choice(samples)
        inside = path.suffix == ".gz" and chance.random() < 0.7
        data = (
            gzip.compress(_mutated(gzip.decompress(data), chance))
            if inside
            else _mutated(data, chance)
        )
        (file := folder / path.name).write_bytes(data)
        choices = [
            {},
            {},
            {"near": (50.106, 8.606, 2000)},
            {"merge_sites": True},
            {"heights": True},
            {"crs": "EPSG:2272"},
            {"crs": "EPSG:31467"},
            {"crs": "EPSG:3857"},
        ]
        start = time.thread_time()
        try:
            with warnings.catch_warnings(action="error"):
                warnings.simplefilter("ignore", sere.FileWarning)
                if path.parent.name != "sites" and path.stem not in _SITES:
                    unit, keys = chance.choice(_UNITS), chance.choice(_GAIN_KEYS)
                    keys = {"gains_axes": "user,station"} | keys
                    sere.Network.from_files(gains=file, gains_unit=unit, **keys)
                elif path.stem == "grid_suffix":
                    sere.Network.from_files(
                        file, file, 1, position_columns="X_ITM,Y_ITM", **chance.choice(choices)
                    )
                else:
                    sere.Network.from_files(file, file, 1, **chance.choice(choices))
            outcome = "read"
        except Exception as error:
            clear = type(error) is ValueError and str(error).startswith(str(file))
            place = traceback.extract_tb(error.__traceback__)[-1]
            outcome = (
                "refused" if clear else f"{type(error).__name__} in {place.name}: {str(error)[:60]}"
            )
        outcomes[
            outcome if time.thread_time() - start < _SLOW_SECONDS else f"slow: {path.name}"
        ] += 1
    return outcomes


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = fuzz(int(sys.argv[1]), Path(scratch), seed=1)
    print(*(f"{count:,} {outcome}" for outcome, count in found.most_common()), sep="\n")
    sys.exit(found.total() > found["read"] + found["refused"])
