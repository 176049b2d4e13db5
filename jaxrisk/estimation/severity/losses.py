"""The losses of one cell, and the same in the few array sizes that are ever compiled."""

import dataclasses

import numpy as np

from jaxrisk.estimation.severity.likelihood import Terms


@dataclasses.dataclass(frozen=True, eq=False)
class Losses:
    """Losses at or above their thresholds, in the table's order and unit.

    Attributes:
        amounts: For a censored loss, its limit.
        thresholds: 0 where there is none.
        censored: Whether the loss is known only to have reached its amount.
        rows: Each loss's position in the table.
        ceiling: For the body of a splice, what they are all known to lie below.
    """

    amounts: np.ndarray
    thresholds: np.ndarray
    censored: np.ndarray
    rows: np.ndarray
    ceiling: float = np.inf

    def __len__(self) -> int:
        return len(self.amounts)

    def __repr__(self) -> str:
        return f"<{len(self):,} losses>"

    @property
    def floor(self) -> float:
        """The lowest threshold."""
        return float(self.thresholds.min())

    @property
    def unit(self) -> float:
        """The geometric mean, in units of which a fit is made, so that the currency cannot change it."""
        return float(np.exp(np.log(self.amounts).mean()))

    @property
    def exact(self) -> np.ndarray:
        """The amounts that are not censored."""
        return self.amounts[~self.censored]

    def where(self, kept: np.ndarray) -> "Losses":
        """Some of the losses."""
        return Losses(self.amounts[kept], self.thresholds[kept], self.censored[kept], self.rows[kept])

    def split(self, splice: float) -> tuple["Losses", "Losses"]:
        """The body below the splice, and the tail at or above it, which has it for its threshold."""
        body, tail = self.where(self.amounts < splice), self.where(self.amounts >= splice)
        return (
            dataclasses.replace(body, ceiling=splice),
            dataclasses.replace(tail, thresholds=np.full(len(tail), splice)),
        )


def terms_of(losses: Losses) -> Terms:
    """The terms of the likelihood in units of `losses.unit`. Equal amounts make one term."""
    unit, (amounts, counts) = losses.unit, np.unique(losses.exact, return_counts=True)
    limits = losses.amounts[losses.censored]
    lowers, at = np.unique(np.concatenate([limits, losses.thresholds]), return_inverse=True)
    signs = np.bincount(at, np.concatenate([np.ones(len(limits)), -np.ones(len(losses))]))
    return Terms(
        amounts / unit,
        counts / len(losses),
        padded(lowers / unit, least=8),
        padded(signs, least=8, fill=0) / len(losses),
        None if losses.ceiling == np.inf else np.asarray(losses.ceiling / unit),
    )


def condensed(terms: Terms, count: int) -> Terms:
    """At most `count` amounts that stand for all: the outermost ones, and two for each run of the others.

    The two are Gauss's rule in the log amount. They keep the run's first three moments, so a smooth density's
    log-likelihood keeps some eight digits. It may not be smooth at the ends, which are therefore kept.
    """
    ends = count // 8
    logs, weights = np.log(terms.amounts[ends:-ends]), terms.weights[ends:-ends]
    runs = (np.interp(logs, logs[[0, -1]], [0, 3 * ends - 1])).astype(int)
    runs = np.unique(runs, return_inverse=True)[1]
    mass = np.bincount(runs, weights)
    mean = np.bincount(runs, weights * logs) / mass
    second, third = (np.bincount(runs, weights * (logs - mean[runs]) ** k) / mass for k in (2, 3))
    middle = third / (2 * second + 1e-300)
    half = np.sqrt(middle**2 + second)
    tilt = middle / (half + 1e-300)
    inner = np.exp(mean + middle + [-half, half]), mass * [1 + tilt, 1 - tilt] / 2
    amounts, weights = (
        np.r_[own[:ends], new.ravel(), own[-ends:]] for own, new in zip(terms, inner, strict=False)
    )
    return terms._replace(amounts=amounts, weights=weights)


def padded(values: np.ndarray, least: int = 4096, fill: float | None = None) -> np.ndarray:
    """The values at a length of `least` times a power of 8, filled up with the first by default."""
    size = least
    while size < len(values):
        size *= 8
    return np.concatenate([values, np.full(size - len(values), values[0] if fill is None else fill)])
