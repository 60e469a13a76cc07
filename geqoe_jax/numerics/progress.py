"""A progress bar for long work, in a terminal or a notebook."""

import contextlib
import importlib.util
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 2.0


@contextlib.contextmanager
def progress_bar(label: str, total: float, show: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a bar on standard error.

    With `show` None the bar appears only if the work lasts, and never in a pipe or a log.
    """
    started, done, bar = time.monotonic(), 0.0, None

    def advance(amount: float) -> None:
        nonlocal done, bar, show
        done += amount
        if bar is None and (show or (show is None and time.monotonic() > started + _QUIET_SECONDS)):
            from rich.console import Console
            from rich.progress import Progress

            console = Console(stderr=True)
            # In a notebook, rich draws with ipywidgets.
            notebook = console.is_jupyter and importlib.util.find_spec("ipywidgets") is not None
            if not (show := show or console.is_terminal or notebook):
                return
            bar = Progress(console=console, transient=console.is_terminal or console.is_jupyter)
            bar.add_task(label, total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        advance(0)
        yield advance
    finally:
        if bar is not None:
            bar.stop()
