"""A progress bar, in a notebook or on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from time import monotonic
from typing import Any

Show = Callable[[float, str], None]
"""Takes the share that is done, and words to stand beside the bar."""

_REDRAW_SECONDS = 0.2


def _in_a_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None


class Bar:
    @staticmethod
    def can_be_seen() -> bool:
        return _in_a_notebook() or bool(sys.stderr and sys.stderr.isatty())

    @staticmethod
    def shown(text: str) -> Any:
        """A context that gives a `Show`."""
        return _of_a_notebook(text) if _in_a_notebook() else _of_a_terminal(text)


@contextmanager
def _of_a_notebook(text: str) -> Iterator[Show]:
    """Plain HTML, which needs no widgets."""
    from IPython.display import display

    latest, due = (0.0, text), 0.0

    def content() -> dict[str, str]:
        share, words = latest
        bar = f'<progress value="{share:.3f}" max="1"></progress> {escape(words)}'
        return {"text/html": bar, "text/plain": f"{share:.0%} {words}"}

    def show(share: float, words: str) -> None:
        nonlocal latest, due
        latest = min(share, 1.0), words
        if monotonic() >= due:
            handle.update(content(), raw=True)
            due = monotonic() + _REDRAW_SECONDS

    handle: Any = display(content(), raw=True, display_id=True)
    yield show
    handle.update(content(), raw=True)


@contextmanager
def _of_a_terminal(text: str) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = (BarColumn(24), TaskProgressColumn(), TextColumn("{task.description}", markup=False))
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=console.is_terminal) as bar:
        task = bar.add_task(text, total=1)
        yield lambda share, words: bar.update(task, completed=share, description=words)
