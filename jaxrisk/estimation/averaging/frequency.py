"""The frequency that turns a severity into capital: given, or fitted to the internal losses' dates."""

from typing import Any

import numpy as np

from jaxrisk.distributions import Frequency, Poisson
from jaxrisk.errors import InputError, as_typed, suggest
from jaxrisk.estimation.averaging.data import Source, known
from jaxrisk.estimation.severity.covariances import POISSON_BOUNDARY, frequency_paths
from jaxrisk.estimation.severity.diagnostics import frequency_warnings
from jaxrisk.estimation.severity.frequency import COUNT_FAMILIES, fit_frequency
from jaxrisk.estimation.severity.window import calendar_of, narrowing_warnings
from jaxrisk.model import Covariance
from jaxrisk.model.covariance import estimated
from jaxrisk.model.estimation import Estimation
from jaxrisk.notices import Kind, notify
from jaxrisk.numerics.pytree import is_traced
from jaxrisk.tables import find_column


def warn_of_narrowing(whole: Any, selected: Any, date: str, start: Any, end: Any) -> None:
    """Of a window that is shorter for the selected internal losses than for their whole table."""
    window = calendar_of(selected, find_column(selected, date, "date"), "year", start, end).window
    for warning in narrowing_warnings(whole, date, window, start, end):
        notify(Kind.FIT, warning)


def frequency_of(
    internal: Source, given: Any, date: str | None, count_family: str, start: Any, end: Any
) -> tuple[Frequency | None, Covariance | None, Any]:
    """The law of a year's count of internal losses at or above their highest threshold.

    One that was fitted comes with its covariance, and a calendar in which a row that is not counted has -1.
    """
    if date is None:
        if (start, end, count_family) != (None, None, "poisson"):
            raise InputError("is needed to fit a frequency. Name the internal losses' column.", "date")
        if given is None or isinstance(given, Frequency):
            return given, None, None
        mean = known(given, "frequency")
        if mean.shape or not 0 < mean < np.inf:
            raise InputError(f"must be a positive number of losses a year, but is {mean}.", "frequency")
        return Poisson(given if is_traced(given) else float(mean)), None, None
    if given is not None:
        raise InputError(f"cannot be both given and fitted to {as_typed('date')}. Keep one.", "frequency")
    if internal.frame is None:
        raise InputError("names a column, but the internal losses are no table. Give a frequency.", "date")
    if count_family not in COUNT_FAMILIES:
        remedy = suggest(count_family, COUNT_FAMILIES)
        raise InputError(f"{count_family!r} cannot be fitted to dates. {remedy}", "count_family")
    dates = calendar_of(internal.frame, find_column(internal.frame, date, "date"), "year", start, end)
    counted = internal.kept & (internal.values >= internal.thresholds.max()) & (dates.bins >= 0)
    if not counted.any():
        raise InputError("no internal loss in the window reaches the highest threshold.", "date")
    for warning in dates.warnings:
        notify(Kind.FIT, warning)
    if outside := int(np.sum(internal.kept & (dates.bins < 0))):
        message = f"{outside:,} internal losses lie outside the window, and count toward the severity only."
        notify(Kind.INPUT, message)
    counts = np.bincount(dates.bins[counted], minlength=len(dates.exposures))
    found = fit_frequency(count_family, counts, dates.exposures)
    for warning in frequency_warnings(found, count_family, dates.exposures, "year"):
        notify(Kind.FIT, warning)
    estimation = Estimation(caveats=(POISSON_BOUNDARY,) * (found.family != count_family))
    covariance = estimated(frequency_paths("all", found), found.covariance, estimation)
    return found.distribution, covariance, dates._replace(bins=np.where(counted, dates.bins, -1))
