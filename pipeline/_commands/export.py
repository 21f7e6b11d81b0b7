"""`sere export`."""

import json
from argparse import Namespace
from pathlib import Path

from pipeline._errors import InputError, RunError
from pipeline._report.export import WRITERS, write
from pipeline._report.tables import status_counts, warnings_of
from pipeline._store.dataset import open_results
from pipeline._store.layout import SAMPLES, Status
from sere._internal import checks


def main(options: Namespace) -> int:
    path = Path(options.file).expanduser()
    if path.suffix.lower() not in WRITERS:
        raise InputError(f"{path}: its name must end in one of {', '.join(WRITERS)}")
    if path.exists() and not options.overwrite:
        raise InputError(f"{path} exists; choose another name, or add --overwrite")
    if not path.parent.is_dir():
        raise InputError(f"{path.parent}: no such folder")
    whole = open_results(options.folder)
    ds = open_results(options.folder, options.group) if options.group else whole
    held = list(map(str, ds.data_vars))
    usual = [name for name in held if name != SAMPLES or path.suffix.lower() != ".csv"]
    names = [name.strip() for name in options.variables.split(",")] if options.variables else usual
    for name in (name for name in names if name not in held):
        raise InputError(f"there is no variable {name!r}. {checks.suggestion(name, held)}")
    warnings, counts = warnings_of(whole), status_counts(whole)
    if unfinished := counts[Status.PENDING] + counts[Status.FAILED]:
        warnings.append(f"{unfinished:,} cells are pending or have failed, and hold no values")
    try:
        write(ds[names].assign_attrs(warnings=json.dumps(warnings)), path)
    except OSError as error:
        raise RunError(f"{path} cannot be written: {error}") from None
    print(
        "".join(f"Warning: {line}\n" for line in warnings) + f"Wrote {', '.join(names)} to {path}"
    )
    if not options.group and json.loads(whole.attrs["config"])["store"]["per_user"]:
        print("For each user's rate, add --group users")
    return 0
