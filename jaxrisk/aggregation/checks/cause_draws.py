"""Draws of a portfolio's causes, with some given and some set. No draw carries a weight.

The causes that the evidence tells about are drawn first: by elimination if they are all tables, however
rare the evidence is, and otherwise by rejection. The rest are then drawn from their parents.
"""

import graphlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrisk.aggregation.checks.loss_draws import CHUNK, Causes, RandomStream, cases, log_density_of, rows_of
from jaxrisk.aggregation.network.elimination import elimination_order
from jaxrisk.errors import InputError, NumericalError, as_typed
from jaxrisk.model import Portfolio
from jaxrisk.model.cause import all_parents
from jaxrisk.model.links import linked_causes

_MOST_ENTRIES = 2**22
_PILOT_CHUNKS = 16
_LEAST_ACCEPTANCE = 2e-4  # Below this the pilot has too few good draws to know the largest likelihood.


class BoundExceeded(Exception):
    """A likelihood was above the bound that rejection relied on, so all draws so far are void."""


class Scenarios:
    """The joint distribution of the causes under `given` and `do`."""

    def __init__(
        self, portfolio: Portfolio, given: Mapping[str, Any], do: Mapping[str, Any], stream: RandomStream
    ) -> None:
        self.portfolio, self.given, self.stream = portfolio, given, stream
        causes = portfolio.causes
        self.fixed = {
            name: state if causes[name].states is None else causes[name].states.index(state)
            for name, state in {**given, **do}.items()
        }
        parents = {name: () if name in do else all_parents(cause) for name, cause in causes.items()}
        order = list(graphlib.TopologicalSorter(parents).static_order())
        informed = set(given)
        for name in reversed(order):
            informed.update(parents[name] if name in informed else ())
        self.informed = [name for name in order if name in informed]
        self.rest = [name for name in order if name not in informed]
        self.conditionals = self._eliminate(do)
        if self.conditionals is None:
            self._find_bound()

    def draw(self, size: int) -> Causes:
        """The causes of up to `CHUNK` periods."""
        drawn = self._by_rejection(size) if self.conditionals is None else self._backward(size)
        self._forward(self.rest, drawn, size)
        return drawn

    def _forward(self, names: list[str], drawn: Causes, size: int) -> np.ndarray:
        """Draw these causes from their parents, and return the log likelihood of those that are given."""
        log_likelihood = np.zeros(size)
        for name in names:
            cause = self.portfolio.causes[name]
            discrete = cause.states is not None
            drawn[name] = np.full(size, self.fixed.get(name, 0), int if discrete else float)
            if name in self.fixed and name not in self.given:
                continue
            for case in cases(self.portfolio, cause if discrete else cause.distribution, drawn, size):
                if name in self.given and discrete:
                    log_likelihood[case.periods] += _log(rows_of(case)[:, self.fixed[name]])
                elif name in self.given:
                    log_likelihood[case.periods] += log_density_of(case, self.fixed[name])
                elif discrete:
                    drawn[name][case.periods] = self.stream.choose(rows_of(case))
                else:
                    drawn[name][case.periods] = self.stream.draw(case.node, case.values, len(case.periods))
        return log_likelihood

    def _eliminate(self, do: Mapping[str, Any]) -> list[tuple[int, tuple[int, ...], np.ndarray]] | None:
        """Each informed cause's log table given those that are eliminated after it; None without tables."""
        names, causes = self.informed, self.portfolio.causes
        if any(causes[name].states is None or linked_causes(causes[name]) for name in names):
            return None
        sizes = tuple(len(causes[name].states) for name in names)
        factors = []
        for name in names:
            cause, parents = causes[name], () if name in do else causes[name].parents
            rows = np.array(list(cause.when.values()) if cause.when else [cause.probabilities])
            rows = np.ones((1, rows.shape[1])) if name in do else rows / rows.sum(axis=1, keepdims=True)
            if name in self.fixed:
                rows = rows * (np.arange(rows.shape[1]) == self.fixed[name])
            axes = [names.index(axis) for axis in (*parents, name)]
            table = _log(rows).reshape([sizes[axis] for axis in axes]).transpose(np.argsort(axes))
            factors.append((tuple(sorted(axes)), table))
        order = elimination_order(tuple(scope for scope, _ in factors), sizes)
        if any(math.prod(sizes[axis] for axis in scope) > _MOST_ENTRIES for _, scope in order):
            return None
        conditionals = []
        for axis, scope in order:
            joint = np.zeros([sizes[i] for i in scope])
            for own, table in factors:
                if axis in own:
                    joint += table.reshape([sizes[i] if i in own else 1 for i in scope])
            joint, others = np.moveaxis(joint, scope.index(axis), -1), tuple(i for i in scope if i != axis)
            factors = [factor for factor in factors if axis not in factor[0]]
            factors.append((others, np.logaddexp.reduce(joint, axis=-1)))
            conditionals.append((axis, others, joint))
        if any(table == -np.inf for _, table in factors):
            reason = f"the model gives {self._evidence()} probability 0, so nothing follows from it."
            raise InputError(f"{reason} To impose a state, use {as_typed('do')}.", "given")
        return conditionals

    def _backward(self, size: int) -> Causes:
        drawn: Causes = {}
        for axis, others, joint in reversed(self.conditionals or ()):
            logs = joint[tuple(drawn[self.informed[other]] for other in others)]
            weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
            drawn[self.informed[axis]] = self.stream.choose(np.broadcast_to(weights, (size, logs.shape[-1])))
        return drawn

    def _find_bound(self) -> None:
        pilot = np.concatenate([self._forward(self.informed, {}, CHUNK) for _ in range(_PILOT_CHUNKS)])
        self._raise_bound(pilot.max())
        if not np.isfinite(self.log_bound) or np.exp(pilot - self.log_bound).mean() < _LEAST_ACCEPTANCE:
            raise NumericalError(
                f"too few simulated periods agree with {self._evidence()}: the evidence is impossible or "
                f"very unlikely. Use the method fft, or set the causes with {as_typed('do')}."
            )

    def _raise_bound(self, largest: float) -> None:
        probability = all(self.portfolio.causes[name].states is not None for name in self.given)
        self.log_bound = min(largest + math.log(2), 0 if probability else math.inf)

    def _by_rejection(self, size: int) -> Causes:
        kept: Causes = {name: np.zeros(0, int) for name in self.informed}
        while len(kept[self.informed[0]]) < size:
            drawn: Causes = {}
            log_likelihood = self._forward(self.informed, drawn, CHUNK)
            if log_likelihood.max() > self.log_bound:
                self._raise_bound(log_likelihood.max())
                raise BoundExceeded
            accepted = self.stream.generator.random(CHUNK) < np.exp(log_likelihood - self.log_bound)
            kept = {name: np.append(kept[name], drawn[name][accepted])[:size] for name in kept}
        return kept

    def _evidence(self) -> str:
        return " and ".join(f"{name} = {state}" for name, state in self.given.items())


def _log(probabilities: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(probabilities)
