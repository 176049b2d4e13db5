"""What the plots share: colours, axes, and ticks that an analyst can read."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrisk.errors import InputError
from jaxrisk.files import write_bytes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

INK, ACCENT, GREY, BAND, TINT = "#1f4e79", "#d9730d", "#77808a", "#d9d9d9", "#dce7f2"
# With more rows than this a series is a smear, and its markers make a vector file huge.
MOST_POINTS = 250
PICTURE_FORMATS = (".png", ".svg", ".pdf")
_SUFFIXES = ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k"))


def axes_or_new(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """The axes given, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def dot_style(size: int) -> dict[str, Any]:
    """The look of a cloud of `size` points."""
    look = (
        {"markersize": 3.5} if size <= MOST_POINTS else {"markersize": 2.5, "alpha": 0.5, "rasterized": True}
    )
    return {"marker": "o", "linestyle": "", "color": INK, "markeredgewidth": 0, **look}


def short(value: float, digits: int = 6) -> str:
    """An amount such as 41.3M."""
    value = float(f"{value:.{digits}g}")
    unit, suffix = next((pair for pair in _SUFFIXES if pair[0] <= abs(value) < 1e15), (1, ""))
    return f"{value / unit:z.6g}{suffix}".replace("-", "\N{MINUS SIGN}")


def amount_ticks(*axes: Axis) -> None:
    """Label each axis of amounts, linear or logarithmic, once its limits are set."""
    from matplotlib import ticker

    for axis in axes:
        if axis.get_scale() == "log":
            low, high = sorted(axis.get_view_interval())
            decades = np.log10(high / low)
            if decades < 0.8:
                axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
            elif decades < 2.5:
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            else:
                axis.set_major_locator(ticker.LogLocator(numticks=6))
            axis.set_minor_formatter(ticker.NullFormatter())
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: short(value)))


def percent(level: float) -> str:
    """A level such as 99.9%."""
    return f"{100 * level:.10g}%"


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Draw without TeX, which the user may have set. The labels are plain text, and have % and _."""
    import matplotlib

    with matplotlib.rc_context({"text.usetex": False}):
        yield


def save_figure(figure: Figure, file: str, dpi: float) -> None:
    """Write a picture whole or not at all, in the format that its name ends in."""
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(file).suffix[1:].lower() or "png", dpi=dpi)
    try:
        write_bytes(Path(file), picture.getvalue())
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
