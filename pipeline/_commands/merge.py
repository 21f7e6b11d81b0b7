"""`sere merge`."""

import shlex
from argparse import Namespace

from pipeline._merge import merge
from pipeline._store.format.layout import Status


def main(options: Namespace) -> int:
    status = merge(options.folders, options.output).status
    output = shlex.quote(options.output)
    left = int(status.isin([Status.PENDING, Status.FAILED]).sum().compute(scheduler="synchronous"))
    if left:
        print(
            f"{left:,} of {status.size:,} cells are in no input; `sere run {output}` computes them."
        )
    print(f"Store and tables are in {options.output}. For figures: sere report {output}")
    return 0
