"""`sere compile`."""

from argparse import Namespace
from time import monotonic

from pipeline._commands.config import studies
from pipeline._sweep.warm_up import needs_of, warm_up, warm_up_everything
from sere._internal import compiled_mark


def main(options: Namespace) -> int:
    start = monotonic()
    if options.arguments or options.config_dir:
        for needs in (one for study in studies(options) for one in needs_of(study)):
            warm_up(needs)
    else:
        warm_up_everything()
    folder = compiled_mark(None).parent
    print(f"The kernels for this kind of processor are ready, after {monotonic() - start:.0f} s.")
    print(f"New ones go to {folder}; NUMBA_CACHE_DIR chooses another place.")
    return 0
