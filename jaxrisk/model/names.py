"""Names, the dotted paths made of them, and tables keyed by the states of parents."""

import contextlib
import json
import re
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any

from jaxrisk.errors import InputError

_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
# Control characters, the marks that reorder or break a line, and code points that are no characters.
_UNSEEN = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def visible(text: str, keep: str = "") -> str:
    """The text with each character that a terminal or a page would obey as its escape, but for `keep`."""
    return _UNSEEN.sub(lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text)


def quoted(text: str) -> str:
    """A TOML string."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def dotted(*keys: object) -> str:
    """The path of these keys, each quoted where TOML would quote it."""
    return ".".join(key if _BARE_KEY.fullmatch(key) else quoted(key) for key in map(str, keys))


@contextlib.contextmanager
def inside(*keys: object) -> Iterator[None]:
    """Put these keys before the path of any `InputError` raised within."""
    try:
        yield
    except InputError as error:
        raise error.under(dotted(*keys)) from None


def check_name(name: Any, path: str) -> str:
    """The name as a plain string, or an `InputError`."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"a name must be text in quotes, not empty, but one is {name!r:.60}.", path)
    return str(name)


def check_names(names: Any, path: str) -> tuple[str, ...]:
    """A list of distinct names as a tuple, or an `InputError`."""
    if not isinstance(names, list | tuple):
        example = quoted(names) if isinstance(names, str) else '"low", "high"'
        raise InputError(f"must be a list of names, such as [{example}], but is {names!r:.60}.", path)
    seen: dict[str, None] = {}
    for name in names:
        if check_name(name, path) in seen:
            raise InputError(f"lists {name!r} twice. Give each name once.", path)
        seen[str(name)] = None
    return tuple(seen)


def check_count(count: int, most: int, path: str) -> None:
    """Refuse more causes, cells or states than the limit. `path` is also the word for them."""
    if count > most:
        raise InputError(
            f"there are {count:,}, and the limit is {most:,}. Merge {path} that are alike.", path
        )


def by_states(when: Any, parents: tuple[str, ...]) -> OrderedDict[tuple[str, ...], Any]:
    """A `when` table, nested or keyed by tuples, as one entry for each tuple of the parents' states."""
    table: OrderedDict[tuple[str, ...], Any] = OrderedDict()
    form = f"Write {'.'.join(['when', *(f'<state of {parent}>' for parent in parents)])}."

    def add(states: tuple[str, ...], entry: Any) -> None:
        path = dotted("when", *states)
        if len(states) > len(parents):
            raise InputError(f"names more states than there are parents. {form}", path)
        if len(states) == len(parents):
            if states in table:
                raise InputError("is given twice. Keep one.", path)
            table[states] = entry
            return
        if not isinstance(entry, Mapping) or not entry:
            raise InputError(f"needs an entry for each state of {parents[len(states)]!r}. {form}", path)
        for key, inner in entry.items():
            keys = key if isinstance(key, tuple) else (key,)
            add(states + tuple(check_name(state, path) for state in keys), inner)

    add((), when)
    return table
