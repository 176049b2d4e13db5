"""A random model survives writing and reading, with every digit, name and order. Nothing here compiles."""

import itertools
import random

import numpy as np
import pytest

import jaxrisk as j
from jaxrisk.io.reading import parse_model
from jaxrisk.io.writing import format_model
from jaxrisk.numerics.links import LINKS

NAMES = ["a", "b", "0", "1.5", "a.b", "x y", " z", "é", "銀行🏦", '"', "'", "\\", "#", "a\nb", "\t."]
NAMES += ["\x7f", "\0"]
# The file's own words, as names.
NAMES += ["family", "link", "when", "parents", "intercept", "slopes", "cells", "format", "true"]


class Maker(random.Random):
    """Random parts of a model, which depend on the causes that were made before them."""

    def names(self, most):
        return self.sample(NAMES, self.randint(1, most))

    def positive(self):
        return self.choice([self.randint(1, 9), self.random(), 10 ** self.uniform(-300, 300)])

    def real(self):
        return self.choice([-1, 0, 1]) * self.positive()

    def row(self, size):
        weights = np.array([1.0, *(self.choice([0, self.random()]) for _ in range(size - 1))])
        return weights / weights.sum()

    def drivers(self):
        return [name for name, c in self.causes.items() if c.states is None or c.values is not None]

    def link(self, kind=None):
        slopes = {name: self.real() for name in self.choices(self.drivers(), k=2)}
        return j.Link(kind or self.choice(list(LINKS)), self.real(), slopes)

    def parameter(self):
        return self.link() if self.drivers() and self.random() < 0.2 else self.positive()

    def by_parents(self, make):
        discrete = [name for name, cause in self.causes.items() if cause.states]
        parents = self.sample(discrete, self.randint(0, min(2, len(discrete))))
        keys = list(itertools.product(*(self.causes[name].states for name in parents)))
        return parents, {key: make() for key in self.sample(keys, len(keys))}

    def part(self, make):
        parents, when = self.by_parents(make)
        return j.Conditional(parents, when) if parents else when[()]

    def frequency(self):
        return self.choice([
            lambda: j.Poisson(self.parameter()),
            lambda: j.NegativeBinomial(self.parameter(), self.parameter()),
            lambda: j.Binomial(self.choice([0, 7, 2**53]), self.random()),
            lambda: j.Fixed(self.randrange(9)),
            lambda: j.Table(self.row(self.randint(1, 30))),
        ])()  # fmt: skip

    def continuous(self):
        family = self.choice([j.Weibull, j.LogLogistic, j.Pareto, j.Normal, j.InverseGaussian])
        return self.choice([
            lambda: family(self.parameter(), self.parameter()),
            lambda: j.LogNormal(sigma=self.parameter(), **{self.choice(["mu", "mean"]): self.parameter()}),
            lambda: j.Gamma(shape=self.parameter(), **{self.choice(["scale", "mean"]): self.parameter()}),
            lambda: j.GeneralizedPareto(self.real(), self.parameter(), self.real()),
            lambda: j.Burr(self.parameter(), self.parameter(), self.parameter()),
            lambda: j.Shifted(j.Exponential(self.parameter()), self.real()),
        ])()  # fmt: skip

    def severity(self):
        size = self.randint(1, 3)
        return self.choice([
            *[self.continuous] * 3,
            lambda: j.Discrete([self.real() for _ in range(size)], self.row(size)),
            lambda: j.Empirical([self.real() for _ in range(10 * size)]),
            lambda: j.Mixture(self.row(size), [self.severity() for _ in range(size)]),
            lambda: j.Layer(self.severity(), self.parameter(), self.choice([None, self.parameter()])),
        ])()  # fmt: skip

    def cause(self):
        if self.random() < 0.3:
            return j.Cause(distribution=self.part(self.continuous))
        states = self.names(3)

        def row():
            linked = states[1:] and self.drivers() and self.random() < 0.3
            if linked:
                return {state: self.link("logit") for state in self.sample(states, len(states) - 1)}
            return self.row(len(states))

        parents, when = self.by_parents(row)
        table = {"parents": parents, "when": when} if parents else {"probabilities": when[()]}
        return j.Cause(states, values=self.choice([None, [self.real() for _ in states]]), **table)

    def model(self):
        self.causes = {}
        for name in self.names(5)[1:]:
            self.causes[name] = self.cause()
        causes = dict(self.sample(list(self.causes.items()), len(self.causes)))
        cells = {name: j.Cell(self.part(self.frequency), self.part(self.severity)) for name in self.names(3)}
        paths = list(j.parameters(j.Portfolio(cells, causes)))
        paths = self.sample(paths, min(len(paths), self.randint(1, 5)))
        root = np.array([[self.choice([0, self.gauss()]) for _ in paths] for _ in paths])
        covariance = self.choice([None, j.Covariance(paths, root @ root.T)])
        return j.Portfolio(cells, causes, self.choice(NAMES), covariance=covariance)


@pytest.mark.parametrize("first", range(0, 100, 25))
def test_a_random_model_comes_back(first):
    for seed in range(first, first + 25):
        model = Maker(seed).model()
        text = format_model(model)
        again = parse_model(text)
        assert again == model and again.covariance == model.covariance, seed
        assert list(j.parameters(again).items()) == list(j.parameters(model).items()), seed
        assert format_model(again) == text, seed
