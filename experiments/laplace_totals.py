"""The Laplace transform of a model's total loss, with the causes summed by listing their joint states."""

from itertools import product
from math import inf, prod

import numpy as np
from scipy import special

from experiments.laplace_severities import Spec, pieces

MAX_STATES = 8192


def _log_mix(weights: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """log(weights @ exp(logs)) for weights that sum to 1, accurate both near 0 and far from it."""
    less_one = weights @ np.expm1(logs)
    top = logs.real.max(axis=0)
    far = top + np.log(weights @ np.exp(logs - top))
    return np.where(np.abs(less_one) < 0.5, special.log1p(less_one), far)


def _log_pgf(spec: Spec, c: np.ndarray, slack: float = 0.0) -> np.ndarray:
    """log E[(1 - c)^N]. `slack` keeps it an upper bound where a subtraction would lose its digits."""

    def log_power(count: float | np.ndarray, z: np.ndarray) -> np.ndarray:
        logarithm = special.log1p(z)  # NumPy's loses the digits of a small complex argument
        return count * (np.maximum(logarithm.real, -700) + 1j * logarithm.imag)

    match spec["family"]:
        case "poisson":
            return -spec["mean"] * c
        case "negative_binomial":
            m, d = spec["mean"], spec["dispersion"]
            return np.where((d * m * c).real > -1, -special.log1p(d * m * c) / d, np.nan) if d else -m * c
        case "binomial":
            return log_power(spec["trials"], -spec["probability"] * c)
        case "fixed":
            return log_power(spec["count"], -c)
        case "table":
            p = np.array(spec["probabilities"])
            return _log_mix(p[p > 0] / p.sum(), log_power(np.flatnonzero(p)[:, None], -c))
        case "zero_modified":
            k = _nonzero_ratio(spec)
            logs = np.stack([0 * c, _log_pgf(spec["base"], c, slack)])
            return _log_mix(np.array([1 - k + k * slack, k]), logs)
    raise ValueError(f"the oracle has no frequency {spec['family']!r}")


def _nonzero_ratio(spec: Spec) -> float:
    base_nonzero = -np.expm1(_log_pgf(spec["base"], np.ones(1, complex))[0].real)
    return float((1 - spec["zero_probability"]) / base_nonzero)


def expected_count(spec: Spec) -> float:
    match spec["family"]:
        case "binomial":
            return spec["trials"] * spec["probability"]
        case "fixed":
            return spec["count"]
        case "table":
            return sum(n * p for n, p in enumerate(spec["probabilities"])) / sum(spec["probabilities"])
        case "zero_modified":
            return _nonzero_ratio(spec) * expected_count(spec["base"])
    return spec["mean"]


def _select(node: Spec, state: dict[str, str]) -> Spec:
    if not node.get("parents"):
        return node
    row = node["when"]
    for parent in node["parents"]:
        row = row[state[parent]]
    return row if isinstance(row, dict) else {"probabilities": row}


class Total:
    """A model's total loss: its mean, its atom at zero and its transform."""

    def __init__(self, model: Spec, fineness: float) -> None:
        causes = model.get("causes", {})
        if prod(len(cause["states"]) for cause in causes.values()) > MAX_STATES:
            raise ValueError(f"the oracle lists at most {MAX_STATES} joint states")
        probabilities, self._states = [], []
        for names in product(*(cause["states"] for cause in causes.values())):
            state, p = dict(zip(causes, names, strict=True)), 1.0
            for name, cause in causes.items():
                row = _select(cause, state)["probabilities"]
                p *= row[cause["states"].index(state[name])] / sum(row)
            if p > 0:
                probabilities.append(p)
                cells = [
                    (_select(cell["frequency"], state), _select(cell["severity"], state))
                    for cell in model["cells"].values()
                ]
                self._states.append([(n, repr(x), x) for n, x in cells])
        self._probabilities = np.array(probabilities)
        distinct = {key: x for cells in self._states for _, key, x in cells}
        self._severities = {key: pieces(x, fineness) for key, x in distinct.items()}
        self.pieces = [p for parts in self._severities.values() for p in parts]
        self.has_gains = any(p.origin < 0 or p.sd > 0 for p in self.pieces)
        with np.errstate(all="ignore"):
            self.mean, self.zero_probability = self._mean(), self._zero_probability()

    def _mean(self) -> float:
        means = {key: sum(p.moment for p in parts) for key, parts in self._severities.items()}
        return sum(
            float(p * count * means[key])
            for p, cells in zip(self._probabilities, self._states, strict=True)
            for n, key, _ in cells
            if (count := expected_count(n)) > 0
        )

    def _zero_probability(self) -> float:
        nonzero = {
            key: np.array([1 - sum(p.mass for p in parts if p.is_atom and p.origin == 0)], complex)
            for key, parts in self._severities.items()
        }
        log_zero = self._combine(nonzero)[0].real
        return float(np.exp(log_zero)) if log_zero > -inf else 0.0

    def _combine(self, complements: dict[str, np.ndarray], slack: float = 0.0) -> np.ndarray:
        # A cell has few variants, however many joint states there are.
        distinct = {(id(n), key): n for cells in self._states for n, key, _ in cells}
        terms = {pair: _log_pgf(n, complements[pair[1]], slack) for pair, n in distinct.items()}
        logs = [sum(terms[id(n), key] for n, key, _ in cells) for cells in self._states]
        return _log_mix(self._probabilities, np.array(logs))

    def log_transform(self, s: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """log E[exp(-s S)] along a line segment; a `slack` above round-off makes it a bound for real s."""
        with np.errstate(all="ignore"):
            complements = {
                key: sum(p.complement(s) for p in parts) - slack for key, parts in self._severities.items()
            }
            if slack:
                complements = {key: c.real + 0j for key, c in complements.items()}
            return self._combine(complements, slack)
