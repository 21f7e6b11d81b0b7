"""The `sere` command's arguments and exit status. Heavy imports wait until a command runs."""

import argparse
import codecs
import gc
import io
import logging
import os
import signal
import sys
import unicodedata
from collections.abc import Sequence
from pkgutil import resolve_name

from pipeline._errors import RESUME, InputError, RunError

_EXAMPLES = """\
examples:
  sere run                                   the quick experiment
  sere run methods=auto rtol=0.01 output=outputs/auto
  sere run "K=[200,400]" M=9 precoder=mr output=outputs/mine
  sere run "sweep.clustering=[kmeans,spectral]" outputs/mine
  sere report outputs/mine
  sere export outputs/mine rates.mat
  sere estimate --users users.csv --stations sites.csv --antennas 4

A cell is one result: one method, on one network, with one value of each swept key.

exit status: 0 done, 1 cells failed or the run was cut short, 2 bad input, 130 interrupted"""
_SWEEP_COMMANDS = {
    "run": "run a sweep, or go on with one, and print its tables",
    "plan": "say how large and how long a sweep would be, without running it",
    "config": "print every key of a sweep, as a file that `sere run` accepts",
    "compile": "compile the kernels now, for a container or a login node: all, or a sweep's",
}
_STORE_COMMANDS = {
    "status": "say how far a run is, why any results failed, and whether its files are whole",
    "report": "write report.html, with figures and tables, for a run",
}


def _add_overrides(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "arguments",
        nargs="*",
        metavar="FILE.yaml | DIR | KEY=VALUE",
        help="config files, or an earlier run's folder; and keys, which `sere config` lists",
    )
    add("--config-dir", "-cd", metavar="DIR", help="a folder with your own groups")


def _parser(has_flags: bool) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sere",
        description="Uplink and downlink rates of cell-free networks.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    for name, summary in _SWEEP_COMMANDS.items():
        command = add(name, summary)
        _add_overrides(command)
        command.add_argument(
            "--multirun", "-m", action="store_true", help="one store per value of KEY=a,b"
        )
        if name == "config":
            command.add_argument("--explain", action="store_true", help="say what each key means")
    for name, summary in _STORE_COMMANDS.items():
        command = add(name, summary)
        command.add_argument("folder", metavar="DIR", help="a run's output")
        if name == "report":
            command.add_argument("--digits", type=int, help="decimals in tables/summary.tex")
    command = add("export", "write a run's results as a file for MATLAB, NumPy or a spreadsheet")
    command.add_argument("folder", metavar="DIR", help="a run's output")
    command.add_argument("file", metavar="FILE", help="a .mat, .nc, .npz or .csv file")
    command.add_argument("--group", help="of a dataset, such as users")
    command.add_argument("--variables", metavar="A,B", help="only these, such as rate,status")
    command.add_argument("--overwrite", action="store_true", help="replace that file")
    command = add("merge", "join several runs, such as the shards of one sweep, into one")
    command.add_argument("folders", nargs="+", metavar="DIR", help="the runs; they are only read")
    command.add_argument("--output", "-o", required=True, metavar="DIR", help="the merged run")
    command = add("estimate", "rate every user of one network, with no cluster")
    _add_overrides(command)
    if has_flags:  # they come from the config's keys, whose import takes a moment
        resolve_name("pipeline._commands.estimate:add_flags")(command)
    return parser


def _with_near_joined(argv: Sequence[str]) -> list[str]:
    """argparse would take a southern latitude for a flag. Spaces may stand for the commas."""
    words = list(argv)
    if "--near" in words[:-1]:
        start = words.index("--near")
        end = start + 2 if words[start + 1].count(",") == 2 else start + 4
        words[start:end] = [
            "--near=" + ",".join(word.strip(",") for word in words[start + 1 : end])
        ]
    return words


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    parser = _parser(has_flags="estimate" in words[:1])
    options, rest = parser.parse_known_args(_with_near_joined(words))
    if hasattr(options, "arguments") and not any(item.startswith("-") for item in rest):
        options.arguments += rest  # overrides may stand on both sides of a flag
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if options.version:
        print(f"sere {resolve_name('sere:__version__')}")
        return 0
    if options.command is None:
        parser.print_help()
        return 2

    log, handler = logging.getLogger("pipeline"), logging.StreamHandler(_Stderr())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    on_termination = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return int(resolve_name(f"pipeline._commands.{options.command}:main")(options))
    except (InputError, RunError) as error:
        print(f"sere: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        advice = f" {RESUME}"
        print(
            f"sere: interrupted.{advice * (options.command in ('run', 'merge'))}", file=sys.stderr
        )
        return 130
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    finally:
        signal.signal(signal.SIGTERM, on_termination)
        log.removeHandler(handler)


class _Stderr:
    """Follows `sys.stderr`, which the progress bar replaces so that lines appear above it."""

    def write(self, text: str) -> None:
        sys.stderr.write(text)


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    """β as "beta", and anything else that an encoding lacks as its escape."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    if (name := unicodedata.name(letter, "")).startswith("GREEK "):
        return name.split()[-1].lower(), error.start + 1
    return letter.encode("ascii", "backslashreplace").decode(), error.start + 1


def console() -> int:
    """`main` for a process of its own, in which collecting garbage would be a fifth of start-up."""

    def after_start_up(phase: str, info: dict[str, int]) -> None:
        gc.set_threshold(100_000, 2, 2)
        gc.callbacks.remove(after_start_up)

    # Only this can limit Apple's Accelerate, and only before NumPy is imported.
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    codecs.register_error("sere.spelled_out", _spelled_out)
    for stream in (sys.stdout, sys.stderr):  # Windows redirects them in a code page
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="sere.spelled_out")
    gc.set_threshold(500_000)  # more objects than all imports make
    gc.callbacks.append(after_start_up)
    try:
        return main()
    finally:
        gc.freeze()
