"""From blocks to HTML that needs no other file."""

import functools
import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import jinja2
from markupsafe import Markup

from jaxrisk.errors import InputError, NumericalError
from jaxrisk.model.names import visible
from jaxrisk.reporting.document import Block, Document, Picture, sentence

_WIDTH = 7.2  # Inches: about the width of a printed page, so that a plot's type is the size of the text's.
_STYLE: Any = {
    "svg.fonttype": "none",  # Text stays text: it can be searched, and the viewer's fonts have every script.
    "font.size": 8.5,
    "axes.titlesize": 9.5,
    "legend.fontsize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#77808a",
    "axes.linewidth": 0.6,
}


def render_page(document: Document, stamp: str) -> str:
    """A whole page. `stamp` says what wrote it, and when."""
    return _templates().get_template("page.html").render(document=document, stamp=stamp)


def render_fragment(blocks: Sequence[Block]) -> str:
    """Text and tables for a notebook, which has styles of its own."""
    return _templates().get_template("fragment.html").render(blocks=blocks)


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxrisk.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: visible(value, keep="\n\t") if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"kind": lambda block: type(block).__name__, "svg": _svg, "breakable": _breakable}
    return environment


def _breakable(name: str) -> Markup:
    """A long path may break after its dots."""
    parts = re.split(r"(?<=[^\d\s]\.)(?=\S)", visible(name)) if len(name) > 40 else [visible(name)]
    return Markup("<wbr>").join(parts)


def _svg(picture: Picture) -> Markup:
    try:
        drawing = _draw(picture)
    except (InputError, NumericalError) as error:
        return Markup('<p class="absent"><b>Not drawn.</b> {}</p>').format(visible(sentence(str(error))))
    # matplotlib escapes text, so each of these patterns can match only a tag of its own.
    box = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>', drawing)
    assert box is not None
    body = re.sub(r'<g id="[^"]*"|<metadata>.*?</metadata>', _without_id, drawing[box.end() :], flags=re.S)
    return Markup(f'<svg {box[1]} role="img" aria-label="{{}}">').format(visible(picture.caption)) + Markup(
        body
    )


def _without_id(found: re.Match[str]) -> str:
    """The groups' ids would repeat from one picture to the next."""
    return "<g" if found[0].startswith("<g") else ""


def _draw(picture: Picture) -> str:
    from matplotlib import style
    from matplotlib.figure import Figure

    drawing = io.StringIO()
    # The user's own settings must not change a report. The salt makes the ids the same on every run.
    with style.context(["default", _STYLE | {"svg.hashsalt": picture.caption}]), warnings.catch_warnings():
        # The viewer's fonts draw the text, so the glyphs that ours lack do not matter.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(_WIDTH, picture.height), layout="constrained")
        row = figure.subplots(1, len(picture.plots), squeeze=False)[0]
        if len(row) == 1:
            row[0].set_position((0.01, 0.3 / picture.height, 0.98, 1 - 0.4 / picture.height))
            row[0].set_in_layout(True)
        for plot, ax in zip(picture.plots, row, strict=True):
            plot(ax=ax)
        if len(row) == 1:  # The caption says it.
            row[0].set_title("")
        figure.savefig(drawing, format="svg", dpi=200)
    return drawing.getvalue()
