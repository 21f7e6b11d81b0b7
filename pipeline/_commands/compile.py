"""`sere compile`."""

from argparse import Namespace
from time import monotonic

from pipeline._commands.config import studies
from pipeline._sweep.raters import kernels_of, warm_up
from sere._internal import Kernels, compiled_mark


def main(options: Namespace) -> int:
    start = monotonic()
    chosen = Kernels.usual()
    if options.arguments or options.config_dir:
        chosen = [kernels for study in studies(options) for kernels in kernels_of(study)]
    for kernels in chosen:
        warm_up(kernels)
    folder = compiled_mark(None).parent
    print(f"The kernels for this kind of processor are ready, after {monotonic() - start:.0f} s.")
    print(f"New ones go to {folder}; NUMBA_CACHE_DIR chooses another place.")
    return 0
