"""`sere run`."""

import shlex
import sys
from argparse import Namespace

from pipeline._commands.config import studies


def main(options: Namespace) -> int:
    jobs = studies(options)  # first, so that a mistake does not wait for the imports below

    from pipeline._clusters import executor_for
    from pipeline._run import describe_failures, joined, sweep
    from pipeline._store.dataset import open_results
    from pipeline._store.folder import Folder

    for study in jobs[1:]:  # so that no later job is refused for its store or its size
        executor_for(joined(study)[0]).require_fit()
    status = 0
    for study in jobs:
        summary = sweep(study)
        from pipeline._report.catalogue import DIFFERENCE
        from pipeline._report.formats import plain, save_tables
        from pipeline._report.tables import cells, warnings_of

        folder = Folder(study.config.output)
        tables = save_tables(folder, ds := cells(open_results(folder.url)))
        names = ["rate", "error", "speedup"] if len(tables["error"].rows) else ["rate"]
        names += [
            name for name, one in tables.items() if one.kind == DIFFERENCE or one.is_of_a_metric
        ]
        for name in names:
            print(plain(tables[name]))
        for line in warnings_of(ds):
            print(f"Warning: {line}\n")
        print(
            f"Store and tables are in {folder}. For figures: sere report {shlex.quote(str(folder))}"
        )
        if summary.failures:
            print(f"sere: {describe_failures(summary)}", file=sys.stderr)
            status = 1
    return status
