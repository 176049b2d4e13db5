"""Rows that summarise other rows: totals, subtotals and averages.

A total that is read as a loss is the largest of them all, and a large loss that is dropped as a total is the
one that matters most. So a row is dropped only on two kinds of evidence together. It must stand out, by a
word such as "Total", by a gap, or by a cell unlike the rest of its column. And it must add up, to the sum or
the mean of the rows that it closes, of those that it opens, or of one category. With only one kind of
evidence, the row is kept and reported as doubtful.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.tables.calendars import date_parts
from jaxrisk.tables.grid import Column, as_text

_WORDS = (
    r"(?:grand |sub-? ?|sous-|zwischen)?(?:totals?|totale|totaal|totalt|sum|summe|summa|somme|somma|suma|soma"
    r"|gesamt(?:summe)?|insgesamt|razem|ogółem|celkem|összesen|yhteensä|toplam|итого|всего|合计|合計|小計|총계)"
)
_MEANS = r"(?:average|avg|mean|mittelwert|durchschnitt|moyenne|promedio|gemiddelde|średnia)"
_LABEL = re.compile(rf"{_WORDS}:?", re.IGNORECASE)
_IN_LABEL = re.compile(
    rf"(?:.*\W)?(?:{_WORDS}|{_MEANS})(?:\W.*)?|overall|all (?:losses|events|claims)", re.IGNORECASE
)
_STATISTICS = {"count": len, "min(imum)?": np.min, "max(imum)?": np.max, "median": np.median}
_ID = re.compile(r"(?:.*[\W_])?(?:id|no|nr|ref|reference)\.?", re.IGNORECASE)
# A row that is called a total may be of amounts with more digits than the file shows.
_LOOSE = 1e-3
# With no label to say so, a sum of fewer amounts than this is taken for chance.
_FEWEST_TERMS = 3
# A value is a mean only if the amounts spread so much more widely than the rounding. Otherwise a constant
# column, or one of years, would show a mean in every row.
_SPREAD_IF_LABELLED, _SPREAD = 1e2, 1e4
# Totals account for a whole table. A row that is the sum of a few others is so by chance.
_SHARE_IF_LABELLED, _SHARE = 0.5, 0.8
# Rows are totals only if the chance that losses would agree so well is below this.
_CHANCE = 1e-4
_LONGEST_RUN = 2**15  # Of the rows between two totals that show themselves by arithmetic alone.
_LARGEST = 1e100  # Beyond this a number is no amount, and its square would overflow.


class Summaries(NamedTuple):
    """Masks of the rows that are summaries, that only add up, and that only bear a total's label."""

    certain: np.ndarray
    adding_up: np.ndarray
    labelled: np.ndarray
    named_total: np.ndarray  # Of the last, those whose label is just such a word.
    unnamed: np.ndarray  # Of the first, those whose label is not.


class _Mark(NamedTuple):
    """Rows that stand out in one way."""

    rows: np.ndarray
    is_label: bool = False


def is_total_label(cell: object) -> bool:
    """Whether a cell says just "Total", in some language."""
    return bool(_LABEL.fullmatch(str(cell)))


def summaries(names: Sequence[str], columns: Sequence[Column], keep_sums: bool = False) -> Summaries:
    """Which rows summarise others. With `keep_sums`, none is certain unless it is called just "Total"."""
    size = len(columns[0].codes)
    certain, adding_up, labelled, named, has_id, odd = np.zeros((6, size), dtype=bool)
    marks: list[_Mark] = []
    for name, column in zip(names, columns, strict=True):
        worded, gaps, unlike = column.matches(_IN_LABEL), column.equals(""), _unlike_the_rest(column)
        lone = _lone_labels(column)
        named |= column.matches(_LABEL)
        labelled |= worded & (unlike | lone)
        if _identifies(name, column):
            has_id |= ~(worded | gaps | unlike)
        marks += [_Mark(worded, True), _Mark(gaps), _Mark(unlike), _Mark(lone)]
    # Each loss may have a subtotal of its own, and then a grand total makes them the greater half.
    marks = [mark for mark in marks if 0 < mark.rows.sum() <= size // 2 + mark.is_label]
    for mark in marks:
        odd |= mark.rows
    # A loss with an ordinary identifier is a loss, whatever its amount and description.
    odd &= named | ~has_id
    amounts = [values for column in columns if column.is_numeric for values in _readings(column)]
    categories = [column.codes for column in columns if 1 < len(column.cells) <= size / 2]

    for _ in range(2):  # Totals of one kind may add up only when those of another are out of the way.
        before = certain.sum()
        for values in amounts:
            for mark in (*marks, *_by_arithmetic(np.where(certain, 0.0, values))):
                if (mark.rows & ~certain).any():
                    found = _adding_up(values, mark, certain | named | labelled, named, categories)
                    certain |= found & odd
                    adding_up |= found
        if certain.sum() == before:
            break
    if certain.any() or labelled.any():
        certain |= _statistics(columns, amounts, certain, odd)
    unnamed = certain & ~named
    if keep_sums:
        adding_up, certain = adding_up | certain, certain & named
    return Summaries(
        certain, adding_up & ~certain, (labelled | named) & ~certain, named & ~certain, unnamed & certain
    )


def _unlike_the_rest(column: Column) -> np.ndarray:
    """In a column of codes, dates or numbers, the cells that have another form."""
    codes, shapes = column.shapes
    if 2 * sum(bool(re.search(r"\d", str(cell))) for cell in column.sample) <= len(column.sample):
        return np.zeros(len(column.codes), dtype=bool)
    if column.is_numeric:
        return ~np.logical_or(*column.numerals.valid)[column.codes]
    forms = Column.of([re.sub(r"[^\W_]+", _kind_of_word, shape) for shape in shapes])
    by_row = forms.codes[codes][column.codes]
    counts = np.bincount(by_row)
    return (by_row != counts.argmax()) & ~column.equals("") & (2 * counts.max() >= len(by_row))


def _kind_of_word(word: re.Match[str]) -> str:
    return "1" if word[0].isdigit() else "a" if word[0].isalpha() else "a1"


def _lone_labels(column: Column) -> np.ndarray:
    """In a column of categories, the labels that stand only once."""
    is_category = not column.is_numeric and len(column.cells) <= len(column.codes) / 2
    return (np.bincount(column.codes) == 1)[column.codes] & is_category


def _identifies(name: str, column: Column) -> bool:
    if 2 * len(column.cells) < len(column.codes):
        return False
    if column.is_numeric:
        return bool(_ID.fullmatch(name))
    texts = list(map(as_text, column.sample))
    return 2 * sum(bool(re.fullmatch(r"\S*\d\S*", text)) and not date_parts(text) for text in texts) > len(
        texts
    )


def _readings(column: Column) -> Iterator[np.ndarray]:
    """A column's numbers under each decimal mark that it may have, with 0 for any other cell."""
    values, valid = column.numerals[:2]
    counts = valid.sum(axis=1)
    for mark in range(1 if np.array_equal(values[0], values[1], equal_nan=True) else 2):
        if counts[mark] == counts.max():
            yield np.where(np.abs(values[mark]) < _LARGEST, values[mark], 0.0)[column.codes]


def _rounding(values: np.ndarray) -> float:
    """Half a unit of the last decimal that the numbers show."""
    shown = (digits for digits in range(7) if np.allclose(values, values.round(digits), rtol=1e-14, atol=0))
    return 0.5 * 10.0 ** -next(shown, 7)


def _slack(sums: np.ndarray, terms: np.ndarray, rounding: float) -> np.ndarray:
    """How far a total may be from the sum of its rounded terms: three standard deviations, and its own."""
    return np.minimum(rounding * (1 + np.sqrt(3 * terms)), _LOOSE * np.abs(sums)) + 1e-10 * np.abs(sums)


def _by_arithmetic(values: np.ndarray) -> Iterator[_Mark]:
    """The largest row if it is the sum of the others, and those that close or open one run after another."""
    rounding = _rounding(values[:1000])
    rest, largest = values.sum() - values[at := np.argmax(np.abs(values))], np.zeros(len(values), dtype=bool)
    largest[at] = abs(values[at] - rest) <= _slack(rest, np.array(len(values)), rounding)
    yield _Mark(largest)
    for order in (np.s_[:], np.s_[::-1]):
        ordered, found, start, reach = values[order], np.zeros(len(values), dtype=bool), 0, 64
        while start < len(ordered):
            run = ordered[start : start + reach]
            sums, terms = np.cumsum(run) - run, np.cumsum(run != 0) - 1
            closes = (np.abs(run - sums) <= _slack(sums, terms.clip(0), rounding)) & (terms >= _FEWEST_TERMS)
            if (closes := closes & (run != 0)).any():
                start += int(closes.argmax()) + 1
                found[start - 1], reach = True, 64
            elif start + reach < len(ordered) and reach < _LONGEST_RUN:
                reach *= 8
            else:
                break
        yield _Mark(found[order])


def _adding_up(
    values: np.ndarray, mark: _Mark, others: np.ndarray, named: np.ndarray, categories: list[np.ndarray]
) -> np.ndarray:
    """The marked rows that add up, if most of them do, in one way, and too well for chance."""
    found = np.zeros(len(values), dtype=bool)
    is_data = ~(mark.rows | others)
    data, rows = np.where(is_data, values, 0.0), np.flatnonzero(mark.rows & (values != 0))
    terms, fewest = np.count_nonzero(data), 1 if mark.is_label else _FEWEST_TERMS
    if not len(rows) or terms < fewest:
        return found
    claimed, sample = values[rows], np.concatenate([data[is_data][:1000], values[rows[:1000]]])
    rounding = max(_rounding(data[is_data][:1000]), _rounding(claimed[:1000]))
    # Amounts in round thousands agree by chance a thousand times as often as their digits suggest.
    units = np.round(np.abs(sample) / (2 * rounding)).clip(0, 2**53).astype(np.int64)
    unit, spread = 2 * rounding * max(int(np.gcd.reduce(units)), 1), data[is_data].std()
    means_count = spread > unit * (_SPREAD_IF_LABELLED if mark.is_label else _SPREAD)
    at_edge = (np.cumsum(is_data)[rows] % is_data.sum()) == 0
    agreeing, convincing = np.zeros(len(rows), dtype=bool), False
    for total, count in _parts(data, is_data, rows, claimed, categories):
        slack = np.where(named[rows], _LOOSE * np.abs(total), _slack(total, count, rounding))
        is_sum = (np.abs(claimed - total) <= slack) & (count > 0)
        is_mean = (np.abs(claimed - total / np.maximum(count, 1)) <= 2 * rounding) & (count > 1) & means_count
        agrees = is_sum | is_mean
        agreeing |= agrees
        # A row that repeats a single other proves nothing, unless it is called a total.
        telling = agrees & (count > 1)
        chances = np.minimum(2 * unit / np.where(is_sum, np.abs(claimed), spread)[telling], 1)
        log_chance = np.log(chances).sum() + _log_choices(int(np.sum(count > 1)), len(chances))
        whole = agrees & at_edge & (count == terms) & ((count > 1) | named[rows])
        found[rows[whole | (telling & named[rows])]] = True
        convincing |= bool(
            2 * agrees.sum() >= len(rows)
            and count[agrees].sum() > terms * (_SHARE_IF_LABELLED if mark.is_label else _SHARE)
            and count[agrees].max() >= fewest
            and (log_chance < math.log(_CHANCE) or named[rows].all() or whole.sum() == len(rows))
        )
    found[rows] |= agreeing & convincing
    return found


def _parts(
    data: np.ndarray, is_data: np.ndarray, rows: np.ndarray, claimed: np.ndarray, categories: list[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each way to be a total, the sum and the number of the amounts that each of the rows would cover."""
    # Cumulative sums at the edges of the runs of data, which the other rows part.
    edges = np.unique(np.concatenate([[0], np.flatnonzero(~is_data), [len(data)]]))
    sums, counts = (np.concatenate([[0], np.cumsum(x)])[edges] for x in (data, data != 0))
    here = np.searchsorted(edges, rows)
    spans = [
        (np.zeros_like(here), np.full_like(here, len(edges) - 1)),
        (np.searchsorted(counts, counts[here], "left") - 1, here),
        (here, np.searchsorted(counts, counts[here], "right")),
    ]
    # A higher level of subtotals reaches back, or ahead, over several runs.
    spans += [(_nearest(sums, sums[here] - claimed), here), (here, _nearest(sums, sums[here] + claimed))]
    for first, end in np.clip(spans, 0, len(edges) - 1):
        yield sums[end] - sums[first], np.maximum(counts[end] - counts[first], 0)
    for codes in categories:
        by_category = np.bincount(codes, data)
        nearest = _nearest(by_category, claimed)
        yield by_category[nearest], np.bincount(codes, data != 0)[nearest]


def _log_choices(among: int, chosen: int) -> float:
    return math.lgamma(among + 1) - math.lgamma(chosen + 1) - math.lgamma(among - chosen + 1)


def _nearest(among: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    order = np.argsort(among, kind="stable")
    return order[np.searchsorted((among[order][1:] + among[order][:-1]) / 2, wanted)]


def _statistics(
    columns: Sequence[Column], amounts: list[np.ndarray], certain: np.ndarray, odd: np.ndarray
) -> np.ndarray:
    """The rows such as "Maximum" that often stand beside a total, where they hold what they say."""
    marked = {
        statistic: odd & np.any([column.matches(re.compile(f"(?i){word}:?")) for column in columns], axis=0)
        for word, statistic in _STATISTICS.items()
    }
    is_data, found = ~np.any([certain, *marked.values()], axis=0), np.zeros(len(certain), dtype=bool)
    for statistic, rows in marked.items():
        for values in amounts if is_data.any() else ():
            found |= rows & np.isclose(values, statistic(values[is_data]), rtol=_LOOSE)  # type: ignore[operator]
    return found
