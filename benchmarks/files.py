"""`make bench-files`: cutting a national list down to one town, beside pandas reading it."""

import gzip
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import table

ROWS = 5_000_000
_TIMED = """
import resource, sys, time
{setup}
start = time.process_time()
rows = {call}
print(rows, time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000)
"""
_READERS = {
    "`pandas.read_csv`": ("import pandas", "len(pandas.read_csv(sys.argv[1]))"),
    "`from_files`, within 5 km": (
        "import sere",
        "len(sere.Network.from_files(sys.argv[2], sys.argv[1], "
        "1, near=(50.1, 8.6, 5000)).antennas)",
    ),
}


def write_list(path: Path) -> None:
    generator = np.random.default_rng(0)
    with gzip.open(path, "wt", compresslevel=1) as file:
        file.write("radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,")
        file.write("updated,averageSignal\n")
        for first in range(0, ROWS, 100_000):
            points = generator.uniform([6, 47], [15, 55], (100_000, 2)).round(6).tolist()
            file.writelines(
                f"LTE,262,{i % 3 + 1},{i % 9973},{i},0,{lon},{lat},1000,{i % 97},1,"
                f"{1500000000 + i},1700000000,0\n"
                for i, (lon, lat) in enumerate(points, first)
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_list(stations := Path(folder, "262.csv.gz"))
        (users := Path(folder, "users.csv")).write_text("lat,lon\n50.1,8.6\n")
        found = {}
        for name, (setup, call) in _READERS.items():
            command = [sys.executable, "-c", _TIMED.format(setup=setup, call=call), stations, users]
            found[name] = list(map(float, subprocess.check_output(command).split()))
    first = next(iter(found.values()))[1]
    rows = [
        [name, f"{n:,.0f}", f"{s:.1f}", f"{s / first:.2f}", f"{mb:,.0f}"]
        for name, (n, s, mb) in found.items()
    ]
    table("A gzipped OpenCellID list", ["", "rows kept", "seconds", "× pandas", "peak MB"], rows)
