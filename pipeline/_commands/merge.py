"""`sere merge`."""

import shlex
from argparse import Namespace

from pipeline._merge import merge
from pipeline._report.tables import status_counts
from pipeline._store.layout import Status


def main(options: Namespace) -> int:
    counts = status_counts(merge(options.folders, options.output))
    output = shlex.quote(options.output)
    left = counts[Status.PENDING] + counts[Status.FAILED]
    if left:
        total = sum(counts.values())
        print(f"{left:,} of {total:,} cells are in no input; `sere run {output}` computes them.")
    print(f"Store and tables are in {options.output}. For figures: sere report {output}")
    return 0
