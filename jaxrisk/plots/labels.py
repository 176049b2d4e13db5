"""Names from users' files, drawn as they were written."""

import functools
from collections.abc import Iterable
from typing import Any

from jaxrisk.model.names import visible


def literal(names: Iterable[str], longest: int = 60) -> tuple[list[str], dict[str, Any]]:
    """The labels for names, and the text properties under which a `$` in them is no formula.

    A character that the font lacks comes from another installed font, or else is written as its escape,
    since a row of empty boxes would make all such names alike. An SVG that keeps its text leaves this to
    the viewer's fonts.
    """
    from matplotlib import rcParams

    labels = [shortened(visible(name), longest) for name in names]
    properties: dict[str, Any] = {"parse_math": False, "usetex": False}
    if rcParams["svg.fonttype"] == "none":
        return labels, properties
    usual = _usual_font()
    lacking = {character for label in labels for character in label if not _has(usual, character)}
    families = {character: _family_with(character) for character in sorted(lacking)}
    if others := [family for family in dict.fromkeys(families.values()) if family]:
        properties["fontfamily"] = [*rcParams["font.family"], *others]
    escapes = {ord(character): ascii(character)[1:-1] for character in lacking if not families[character]}
    return [label.translate(escapes) for label in labels], properties


def shortened(name: str, longest: int) -> str:
    """Cut in the middle, since long names tend to differ at their ends."""
    if len(name) <= longest:
        return name
    head = (longest - 1) // 2
    return f"{name[:head]}\N{HORIZONTAL ELLIPSIS}{name[head + 1 - longest :]}"


def _usual_font() -> str:
    from matplotlib.font_manager import FontProperties, findfont

    return findfont(FontProperties())


def _has(file: str, character: str) -> bool:
    from matplotlib.font_manager import get_font

    try:
        return bool(get_font(file).get_char_index(ord(character)))
    except (OSError, RuntimeError):  # A font that was removed, or that FreeType cannot scale.
        return False


@functools.cache
def _family_with(character: str) -> str | None:
    from matplotlib.font_manager import fontManager

    # The Last Resort font has a box for every character.
    plain = [
        font
        for font in fontManager.ttflist
        if font.style == "normal" and font.weight in (400, "normal") and "Last Resort" not in font.name
    ]
    return next((font.name for font in plain if _has(font.fname, character)), None)
