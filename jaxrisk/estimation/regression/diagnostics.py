"""What a reader of a fit must know, and the part of that which must also reach whoever uses the fit."""

from collections.abc import Iterator

import numpy as np

from jaxrisk.estimation.regression.identification import group
from jaxrisk.estimation.regression.limiting_law import limiting_log_likelihood
from jaxrisk.estimation.regression.residuals import LAGS, autocorrelation, quantile_residuals
from jaxrisk.estimation.regression.result import Regression

# The side of a fit that each column of residuals judges.
SIDES = {"count": "frequency", "total": "severity"}
# The fall in log-likelihood at the end of a 95% profile interval.
_NOTABLE_GAIN = 1.92
# A p-value below this earns a remark. It is strict, since a summary makes several such checks.
_NOTABLE = 0.01

# A fit's file holds its doubts among its notes, and they are known by these beginnings. Never change one.
_UNDECIDED, _NO_ZERO = "These totals do not decide the number of losses", "No total is 0"
_TOO_WIDE = {name: f"The {name}s vary more than the fit allows" for name in SIDES}
_SERIAL = {name: f"The {name}s' residuals follow those of nearby rows" for name in SIDES}
_DOUBTS = (_UNDECIDED, _NO_ZERO, *_TOO_WIDE.values(), *_SERIAL.values())


def doubts(fit: Regression) -> tuple[str, ...]:
    """What speaks against every figure that is made from the fit.

    Residuals take longer than a Poisson fit does, so they are judged here, and not by `regress`.
    """
    found = [note for note in fit.notes if note.startswith(_DOUBTS)]
    if fit.data is not None:
        # A part that was taken from another fit has no rows here.
        own = {
            name: fit.parts[name]
            for name, side in fit.data.sides.items()
            if name in fit.parts and side.rows.shape[1] == len(fit.parts[name].coefficients)
        }
        for name, column in quantile_residuals(fit.data, own, 0).items():
            known = column[np.isfinite(column)]
            if len(known) > 1:
                p_value = autocorrelation(column, LAGS).p_value
                part = own[SIDES[name]]
                found += misfits(name, part.family, part.observations, known.std(ddof=1), p_value)
    return tuple(dict.fromkeys(found))


def misfits(name: str, family: str, observations: int, sd: float, ljung_box_p_value: float) -> Iterator[str]:
    """What the quantile residuals of the `count` or the `total` say against a fit."""
    # The sd of n standard normal draws has a standard error of 1 / sqrt(2 n).
    if sd > 1.05 + 2.58 / np.sqrt(2 * observations):
        remedy = family.replace("poisson", "negative_binomial") if "poisson" in family else "another family"
        yield f"{_TOO_WIDE[name]}, so it understates risk. Try {remedy}."
    if ljung_box_p_value < _NOTABLE:
        yield f"{_SERIAL[name]}, so the standard errors, robust or not, may be too small."


def cautions(fit: Regression) -> Iterator[str]:
    """The estimates that the data leave without a finite or a firm value."""
    if fit.frequency is not None:
        design = fit.frequency.design
        for at in np.flatnonzero(np.isneginf(fit.frequency.coefficients)).tolist():
            yield (
                f"There is no loss {group(design, at)}, so {design.names[at]} has no finite estimate. "
                "The fitted rate there is 0, but the true rate may not be."
            )
    if fit.likelihood != "compound":
        return
    lost = np.isneginf(fit.parameters)
    gain = fit.log_likelihood - limiting_log_likelihood(fit.data, lost, np.zeros_like(lost))
    if gain < _NOTABLE_GAIN:
        yield (
            f"{_UNDECIDED}: infinitely many tiny ones fit almost as well, "
            f"with a log-likelihood only {gain:.2g} lower. Do not rely on the intercepts, the dispersions, "
            "the expected count or the probability of no loss. Record the counts if you can."
        )
    elif (fit.data.total[fit.data.frequency.weights > 0] > 0).all():
        yield f"{_NO_ZERO}, so their split into counts and sizes rests on their shape alone."


def edges(fit: Regression) -> Iterator[str]:
    """The estimates that are at the end of their range."""
    part = fit.frequency
    if part is not None and part.dispersion == 0:
        simpler = "zero-inflated Poisson" if part.zero_probability else "Poisson"
        yield f"The dispersion is 0, the edge of its range: the counts are {simpler}, or vary even less."
    if part is not None and part.zero_probability == 0:
        yield "The zero probability is 0, the edge of its range: the counts have no extra zeros."
