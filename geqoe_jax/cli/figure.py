"""Saving the command's picture."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from geqoe_jax.errors import FileError
from geqoe_jax.io.text import check_output, write_file

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "eps")


def check_figure(path: str, inputs: list[str]) -> str:
    """The format of the picture at `path`. Raises before long work if it cannot be written."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise FileError(path, None, f"A picture's name must end in one of {', '.join(_FORMATS)}.")
    check_output(path, inputs=inputs)
    return suffix


def save_figure(path: str, inputs: list[str], *panels: Callable[[Any], object]) -> None:
    """Call each panel(axes), side by side with no window, and write the picture whole."""
    from matplotlib.figure import Figure

    figure, content = Figure((3 + 4.5 * len(panels), 4.2), layout="constrained"), io.BytesIO()
    for place, panel in enumerate(panels, 1):
        panel(figure.add_subplot(1, len(panels), place))
    figure.savefig(content, format=check_figure(path, inputs), dpi=130)
    write_file(path, content.getvalue(), inputs=inputs)
