"""A fit's passes and partitions, shown as they finish."""

from __future__ import annotations

import contextlib
import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

#: Takes a description, the partitions done and their number.
Display: TypeAlias = Callable[[str, int, int], None]

_NOTEBOOK_INTERVAL = 0.2  # seconds; each update is a message to the browser


class Progress:
    """Counts the passes of one fit. How many it will take is not known beforehand."""

    def __init__(self, title: str, display: Display) -> None:
        self._title, self._display, self._passes = title, display, 0

    def start(self, total: int, *, caching: bool = False) -> Callable[[], None]:
        """Begin a pass, or the filling of the cache. Call the result for each partition done."""
        self._passes += not caching
        text = f"{self._title}: " + ("caching" if caching else f"pass {self._passes}")
        done = 0

        def advance() -> None:
            nonlocal done
            done += 1
            self._display(text, done, total)

        self._display(text, 0, total)
        return advance


class _Terminal:
    """One live area with a bar for each running fit, since two areas would overwrite each other."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._bars: Any = None

    @staticmethod
    def _area() -> Any:
        from rich import console, progress

        return progress.Progress(
            progress.SpinnerColumn("line"),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TextColumn("{task.fields[count]}"),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    @contextlib.contextmanager
    def bar(self, title: str) -> Iterator[Display]:
        with self._lock:
            if self._bars is None:
                self._bars = self._area()
                self._bars.start()
            bars, task = self._bars, self._bars.add_task(title, total=None, count="")

        def display(text: str, done: int, total: int) -> None:
            # Just short of full, or rich would stop the spinner and the clock between passes.
            share, count = min(done / total, 1 - 1e-9), f"{done:,}/{total:,} partitions"
            bars.update(task, description=text, completed=share, total=1, count=count)

        try:
            yield display
        finally:
            with self._lock:
                if len(bars.task_ids) == 1:
                    self._bars = None
                    bars.stop()
                bars.remove_task(task)


_terminal = _Terminal()


@contextlib.contextmanager
def _notebook_bar(title: str) -> Iterator[Display]:
    """Plain HTML, because rich's live display needs ipywidgets in a notebook."""
    from IPython import display as ipython

    handle = ipython.display({"text/plain": title}, raw=True, display_id=True)
    due = 0.0

    def display(text: str, done: int, total: int) -> None:
        nonlocal due
        if 0 < done < total and time.monotonic() < due:
            return
        due, line = time.monotonic() + _NOTEBOOK_INTERVAL, _line(text, done, total)
        bar = f'<progress value="{done}" max="{total}"></progress> {html.escape(line)}'
        handle.update({"text/plain": line, "text/html": bar}, raw=True)

    try:
        yield display
    finally:
        handle.update({"text/plain": "", "text/html": ""}, raw=True)


def _line(text: str, done: int, total: int) -> str:
    return f"{text}, {done:,}/{total:,} partitions"


def _log(text: str, done: int, total: int) -> None:
    if done == total and sys.stderr is not None:
        sys.stderr.write(_line(text, done, total) + "\n")


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # absent or closed
        return False


@contextlib.contextmanager
def shown(title: str, wanted: bool | None) -> Iterator[Progress | None]:
    """A bar on a terminal or in a notebook; elsewhere a line for each pass, if `wanted`."""
    if wanted is None or wanted:
        bar = _notebook_bar if _in_notebook() else _terminal.bar if _on_terminal() else None
        if bar is not None:
            with bar(title) as display:
                yield Progress(title, display)
            return
    yield Progress(title, _log) if wanted else None
