"""A progress bar, in a notebook or on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from html import escape
from time import monotonic
from typing import Any

Show = Callable[[float, str], None]
"""Takes the share that is done, and words to stand beside the bar."""

_REDRAW_SECONDS, _LONG_SECONDS = 0.2, 2.0
_is_inner_work: ContextVar[bool] = ContextVar("is_inner_work", default=False)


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

    @staticmethod
    @contextmanager
    def none_inside() -> Iterator[None]:
        """For work whose parts, such as a sweep's cells, must not show bars of their own."""
        token = _is_inner_work.set(True)
        try:
            yield
        finally:
            _is_inner_work.reset(token)

    @classmethod
    @contextmanager
    def if_long(cls) -> Iterator[Show]:
        """A bar that appears once the work has taken some seconds, where somebody can see it."""
        due = float("inf") if _is_inner_work.get() else monotonic() + _LONG_SECONDS
        bar: Show | None = None

        def show(share: float, words: str) -> None:
            nonlocal bar
            if bar is None and monotonic() >= due and cls.can_be_seen():
                bar = stack.enter_context(cls.shown(words))
            if bar:
                bar(share, words)

        with ExitStack() as stack, cls.none_inside():
            yield show


class Count:
    """Shows how much of a round's work is done."""

    def __init__(self, show: Show) -> None:
        self._show = show
        self.begin(0, 1, "")

    def begin(self, done: int, goal: int, what: str) -> None:
        self._done, self._goal, self._what = float(done), goal, what

    def advance(self, count: float) -> None:
        self._done = min(self._done + count, self._goal)
        self._show(self._done / self._goal, f"{round(self._done):,} of {self._goal:,} {self._what}")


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
