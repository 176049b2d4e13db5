"""`report`: one HTML file with the figures of a model, a fit or a forecast, and how each was found."""

from __future__ import annotations

import dataclasses
import html
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jaxrisk.analysis.forecasting.results import Forecast
from jaxrisk.analysis.review import Review, review
from jaxrisk.errors import InputError, suggest
from jaxrisk.estimation.averaging.result import Average, CellAverages
from jaxrisk.estimation.regression.examination import examine
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.estimation.severity.results import LossFit
from jaxrisk.files import check_writable, same_file
from jaxrisk.io.reading import parse_model
from jaxrisk.io.text import FilePath, in_file, read_text, write_text
from jaxrisk.model import Cell, Model, Portfolio
from jaxrisk.notices import Kind, collected, notify, pass_on
from jaxrisk.reporting.origin import Origin, fingerprints

if TYPE_CHECKING:
    from jaxrisk.reporting.document import Document

_MODEL_OPTIONS = (
    "levels",
    "given",
    "do",
    "rtol",
    "seed",
    "years",
    "interval",
    "confidence",
    "replicates",
    "basis",
    "progress",
)
_REGRESSION_OPTIONS = ("robust", "diagnostics", "all_tests", "backtest", "progress")


class Page(str):
    """The HTML of a report. A notebook shows it in a frame, where its styles touch nothing else."""

    def __repr__(self) -> str:
        return f"<a report of {len(self):,} characters>"

    def _repr_html_(self) -> str:
        return f'<iframe sandbox srcdoc="{html.escape(self)}" style="width: 100%; height: 45em"></iframe>'


def report(
    subject: Model | FilePath | LossFit | Regression | Average | CellAverages | Forecast,
    file: FilePath | None = None,
    **options: Any,
) -> Page:
    """A self-contained HTML report, as a string, which is also written to `file` if one is named.

    A part that cannot be computed says why in its place, and comes with an `AccuracyWarning`.

    Args:
        subject: A model, or the name of a model file, whose own text and hash the report then holds. Or a
            result of `fit`, `regress` or `average`, for its diagnostics. Or a result of `forecast`.
        file: Where to write it. An existing file is replaced only once the new one is whole.
        options: For a model, `levels`, `given`, `do`, `rtol`, `interval`, `confidence`, `replicates` and
            `basis` as in `capital`; the first level is the one that is examined. `years` is that of the check
            by simulation, and `seed` serves it and any bootstrap. For a regression, `robust`, `diagnostics`,
            `all_tests` and `backtest`, like the flags of `jaxrisk regress`.
            For both, `progress` is a function that is told of each stage.
    """
    if file is not None:
        _check_file(file, subject)
    if isinstance(subject, str | os.PathLike | Cell | Portfolio):
        _check_options(options, _MODEL_OPTIONS, "a model")
        model, origin = read_model(subject) if isinstance(subject, str | os.PathLike) else (subject, Origin())
        return write_review(review(model, **options), origin, file)
    if not isinstance(subject, LossFit | Regression | Average | CellAverages | Forecast):
        raise InputError(
            f"must be a model, or a result of fit, regress, average or forecast, but is {subject!r:.60}.",
            "subject",
        )
    from jaxrisk.presentation.regression_record import regression_record
    from jaxrisk.reporting import fit_pages, forecast_page

    _check_options(options, _REGRESSION_OPTIONS if isinstance(subject, Regression) else (), "this result")
    origin = Origin(warnings=[notice.text for notice in subject._notices])
    if isinstance(subject, Forecast):
        return write_page(lambda: forecast_page.forecast_document(subject, origin), file)
    if isinstance(subject, LossFit):
        return write_page(lambda: fit_pages.fit_document(subject, origin), file)
    if isinstance(subject, Average | CellAverages):
        return write_page(lambda: fit_pages.average_document(subject, origin), file)
    robust, options = options.pop("robust", False), {"diagnostics": subject.data is not None} | options

    def compose() -> Document:
        record = regression_record(subject, examine(subject, **options), robust)
        return fit_pages.regression_document(subject, record, origin)

    return write_page(compose, file)


def read_model(file: FilePath) -> tuple[Portfolio, Origin]:
    """A model, with the text and the hash of its file."""
    with in_file(file) as place:
        text = read_text(place)
        return parse_model(text), Origin(fingerprints([place]), text=text if place.is_file() else None)


def write_review(found: Review, origin: Origin, file: FilePath | None) -> Page:
    """The report of a model whose figures are computed. Its warnings are also issued."""
    from jaxrisk.reporting.model_page import model_document, review_warnings

    page = write_page(lambda: model_document(found, origin), file)
    for message in review_warnings(found):
        notify(Kind.ACCURACY, message)
    return page


def write_page(compose: Callable[[], Document], file: FilePath | None) -> Page:
    """Render a document, with any warning that arises while it is composed, and write it."""
    from jaxrisk.reporting.provenance import stamp
    from jaxrisk.reporting.rendering import render_page

    with collected() as notices:
        document = compose()
    pass_on(notices)
    messages = [*document.warnings, *(notice.text for notice in notices)]
    page = Page(render_page(dataclasses.replace(document, warnings=list(dict.fromkeys(messages))), stamp()))
    if file is not None:
        with in_file(file) as place:
            write_text(place, page)
    return page


def _check_options(options: dict[str, Any], known: tuple[str, ...], subject: str) -> None:
    for name in options.keys() - set(known):
        raise InputError(f"is not an option for the report of {subject}. {suggest(name, known)}", name)


def _check_file(file: FilePath, subject: Any) -> None:
    """Before the work, which may take minutes."""
    with in_file(file) as place:
        check_writable(place)
        if isinstance(subject, str | os.PathLike) and same_file(place, subject):
            raise InputError("is the model's own file. Name another, to keep the model.")
