"""`sere run`."""

import shlex
import sys
from argparse import Namespace

from pipeline._commands.config import studies


def main(options: Namespace) -> int:
    jobs = studies(options)  # first, so that a mistake does not wait for the imports below

    from pipeline._run import describe_failures, existing_store, sweep
    from pipeline._store.folder import Folder
    from pipeline._store.reader import Results

    for study in jobs[1:]:
        existing_store(study)
    status = 0
    for study in jobs:
        summary = sweep(study)

        from pipeline._report.formats import plain, save_tables

        folder = Folder(study.config.output)
        tables = save_tables(folder, Results(folder).dataset())
        for name in ("error", "speedup") if len(tables["error"]) else ("rate",):
            print(plain(name, tables[name]))
        print(
            f"Store and tables are in {folder}. For figures: sere report {shlex.quote(str(folder))}"
        )
        if summary.failures:
            print(f"sere: {describe_failures(summary)}", file=sys.stderr)
            status = 1
    return status
