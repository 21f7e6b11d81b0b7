"""Timing side by side, and printing tables."""

import io
import os
import platform
import statistics
import subprocess
import tarfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import sere
from sere._internal import METHODS, Case, Model
from sere._model.sharing import Latest

ROOT = Path(__file__).parents[1]


def release(commit: str) -> Path:
    """An earlier release's source. It is kept under outputs, so that it compiles once."""
    if not (folder := ROOT / "outputs" / commit).exists():
        packed = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
    return folder


def environment_of(source: Path) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}


def side_by_side(
    contenders: dict[str, Callable[[], object]], rounds: int, repeats: int = 1
) -> dict[str, float]:
    """Median seconds of each. They take turns, so that a drifting machine hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            for _ in range(repeats):
                Latest.forget_all()  # or a repeated call would be spared its set-up
                start = perf_counter()
                call()
                times[name].append(perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}


def ratio(
    top: Callable[[], object], bottom: Callable[[], object], rounds: int, repeats: int = 1
) -> float:
    took = side_by_side({"top": top, "bottom": bottom}, rounds, repeats)
    return took["top"] / took["bottom"]


def table(title: str, head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in (head, ["---"] * len(head)):
        print("|", " | ".join(row), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = f"{len(names)} x {names[0]}" if names else platform.processor()
    return f"SERE {sere.__version__}, Python {platform.python_version()}, {processor}"


def estimate_anyway(net: sere.Network, method: str, **model: Any) -> tuple[np.ndarray, bool]:
    """The rates even where `sere.estimate` refuses them as far off, and whether it would warn."""
    rating = METHODS[method].rating(Case.of(net, Model(**model)), range(0), 0, 1)
    return rating.result.rate, bool(rating.doubt)
