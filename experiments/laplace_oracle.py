"""Mean, value at risk and expected shortfall by numerical Laplace inversion, as a check on the library.

It shares no code and no method with jaxrisk: nothing is put on a grid of losses. The trapezoid rule on the
Bromwich line gives a Fourier series for the damped survival function. Under a smooth filter that series
converges geometrically wherever the function is smooth, and slowly at a kink or an atom other than zero,
which `relative_error` then shows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp, inf, isfinite, log, pi, sqrt
from typing import Any

import numpy as np
from scipy import optimize, special

from experiments.laplace_severities import Spec
from experiments.laplace_totals import Total

MAX_TERMS = 2**15
_BLOCK = 256
_CONVERGED = 1e-9
# Two settings can agree more closely than either agrees with the truth.
_ERROR_FLOOR = 1e-10
# Round-off in a narrow density sets the quadrature's mean this far from the exact one, in both settings.
_MEAN_MISMATCH = 1e-13


@dataclass(frozen=True)
class _Setting:
    fineness: float  # the severities' quadrature error is about exp(-fineness)
    damping: float  # aliasing is about exp(-damping)
    period: float  # in spans from the floor to the quantile; round-off grows by exp(damping / period)
    neglect: float  # the mass below the floor is at most exp(-neglect)


_SETTINGS = (_Setting(42.0, 27.0, 6.5, 50.0), _Setting(37.0, 25.0, 5.7, 44.0))


class _Inversion:
    """One setting's view of a total, by distance above a floor that the total all but never crosses.

    The floor lets the total have gains, and saves most of the terms when it is concentrated.
    """

    def __init__(self, model: Spec, setting: _Setting) -> None:
        self.total, self.setting = Total(model, setting.fineness), setting
        self.bumps = self._bumps()
        sizes = [size for size in (abs(centre) + sd for centre, sd in self.bumps) if size > 0] or [1.0]
        rates = np.exp(np.arange(-log(max(sizes)) - 25, -log(min(sizes)) + 8, 0.25))
        with np.errstate(over="ignore"):
            chernoff = -(setting.neglect + self.total.log_transform(rates + 0j, 1e-12).real) / rates
        best = np.argmax(np.where(np.isfinite(chernoff), chernoff, -inf))
        if self.total.has_gains or chernoff[best] > 0:
            # By the same bound, every quantile above exp(-neglect / 2) lies beyond this span.
            self.floor, self.first_span = float(chernoff[best]), setting.neglect / 2 / rates[best]
        else:
            self.floor, self.first_span = 0.0, max(sizes)
        self.atom = self.total.zero_probability if self.floor <= 0 else 0.0

    def _bumps(self) -> list[tuple[float, float]]:
        """The rough centre and width of each piece of each severity."""
        bumps = []
        for p in self.total.pieces:
            if p.nodes.size:
                weights = np.abs(p.weights).cumsum()
                low, mid, high = np.abs(p.nodes[weights.searchsorted(weights[-1] * np.array([1, 3, 5]) / 6)])
                bumps.append((p.origin + mid, (high - low) / 2))
            else:
                bumps.append((p.origin, p.sd))
        return bumps

    def _least_terms(self, span: float) -> float:
        """Sums of a narrow severity ripple at its own period; a shorter series would not see that at all."""
        terms = 0.0
        for centre, sd in self.bumps:
            if centre and (sd or self._ripples(span, abs(centre))):
                count = max(1.0, abs((self.floor + span) / centre))
                if sd / abs(centre) * pi * sqrt(2 * count) < 7:
                    terms = max(terms, 4 * self.setting.period * span / abs(centre))
        return terms

    def _ripples(self, span: float, period: float) -> bool:
        """False where other losses smooth an atom's multiples away, as they do at large counts."""
        s = self._points(span, 0, 1) + 2j * pi / period
        return bool((self.total.log_transform(s) + s * self.floor).real[0] > -70)

    def _points(self, span: float, start: int, stop: int) -> np.ndarray:
        return (self.setting.damping + 2j * pi * np.arange(start, stop)) / (self.setting.period * span)

    def _survival_transform(self, s: np.ndarray) -> np.ndarray:
        """Of the survival function less the step that the atom at zero makes in it."""
        values = -np.expm1(self.total.log_transform(s) + s * self.floor)
        return (values + self.atom * np.expm1(s * min(self.floor, 0.0))) / s

    @staticmethod
    def _invert(s: np.ndarray, values: np.ndarray, distance: float) -> float:
        window = special.erfc(12 * (np.arange(s.size) / s.size - 0.5)) / 2
        window[0] = 0.5
        return float((values * np.exp(s * distance)).real @ window * s[1].imag / pi)

    def _rough_span(self, tail: float, terms: int) -> float:
        def excess(log_span: float) -> float:
            span = exp(log_span)
            s = self._points(span, 0, terms)
            step = self.atom if self.floor + span < 0 else 0.0
            return self._invert(s, self._survival_transform(s), span) + step - tail

        at = log(self.first_span)
        move = 2.0 if excess(at) > 0 else -2.0
        while excess(at + move) * move > 0:
            at += move
        return exp(optimize.brentq(excess, at, at + move, xtol=0.02))

    def _figures(self, s: np.ndarray, values: np.ndarray, span: float, tail: float) -> np.ndarray | None:
        def excess(distance: float) -> float:
            step = self.atom if self.floor + distance < 0 else 0.0
            return self._invert(s, values, distance) + step - tail

        low, high = 0.75 * span, 1.25 * span
        if not excess(low) > 0 > excess(high):
            return None
        if low < -self.floor < high and -self.atom <= excess(-self.floor) <= 0:
            distance = -self.floor
        else:
            distance = optimize.brentq(excess, low, high, xtol=1e-14 * span)
        quantile = self.floor + distance
        if self.total.mean == inf:
            return np.array([quantile, inf])
        at_floor = self.total.mean - self.floor * (1 - self.atom)
        stop_loss = self._invert(s, (at_floor - values) / s, distance) + self.atom * max(-quantile, 0.0)
        return np.array([quantile, quantile + stop_loss / tail])

    def solve(self, level: float) -> tuple[np.ndarray, float]:
        """Value at risk and expected shortfall, and how much they moved as the series was lengthened."""
        tail = 1 - level
        if not self.total.has_gains and level <= self.atom:
            return np.array([0.0, self.total.mean / tail]), 0.0
        # A short series rings beside a narrow mode, and can then cross the level far from the quantile.
        for terms in (144, 1024, 8192):
            figures, error = self._refine(self._rough_span(tail, terms), tail)
            if error < inf:
                break
        if figures[1] and isfinite(figures[1]):
            error = max(error, _MEAN_MISMATCH * abs(self.total.mean / figures[1]) / tail)
        return figures, error

    def _refine(self, span: float, tail: float) -> tuple[np.ndarray, float]:
        least = self._least_terms(span)
        values, history, error = np.zeros(0, complex), [], inf
        terms = _BLOCK
        while terms <= MAX_TERMS:
            s = self._points(span, 0, terms)
            blocks = s[values.size :].reshape(-1, _BLOCK)
            values = np.concatenate([values, *map(self._survival_transform, blocks)])
            history.append(self._figures(s, values, span, tail))
            # Slow convergence is erratic, so the last step alone could be small by luck.
            error = max((_distance(history[-1], past) for past in history[-3:-1]), default=inf)
            if error < _CONVERGED and terms >= least:
                break
            terms *= 2
        if history[-1] is None:
            return np.array([self.floor + span, np.nan]), inf
        if least > MAX_TERMS:
            # An unseen ripple moves a quantile by less than its period.
            error = max(error, 4 * self.setting.period * span / least / abs(self.floor + span))
        return history[-1], error


def _distance(a: np.ndarray | None, b: np.ndarray | None) -> float:
    if a is None or b is None:
        return inf
    gaps = [0.0 if x == y else abs(x - y) / max(abs(x), abs(y)) for x, y in zip(a, b, strict=True)]
    return float(max(gaps)) if all(map(isfinite, gaps)) else inf


def solve(model: Spec, levels: Sequence[float]) -> dict[str, Any]:
    """The mean and each level's figures, for a model as `tomllib` reads it from a model file.

    `relative_error` covers both figures of its level and errs high. It is infinite if no digit is sure.
    """
    first, second = (_Inversion(model, setting) for setting in _SETTINGS)
    rows = []
    for level in levels:
        (figures, drift), (others, _) = first.solve(level), second.solve(level)
        error = float(max(drift, 2 * _distance(figures, others), _ERROR_FLOOR))
        rows.append(
            {
                "level": level,
                "value_at_risk": float(figures[0]),
                "expected_shortfall": float(figures[1]),
                "relative_error": error if error < 0.1 else inf,
            }
        )
    return {"mean": first.total.mean, "levels": rows}
