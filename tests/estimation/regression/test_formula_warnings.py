"""Arithmetic that a formula would drop or merge, and R's `as.factor`."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxrisk
from jaxrisk.estimation.regression.formula import parse_formula
from jaxrisk.estimation.regression.formula_warnings import formula_warnings


@pytest.mark.parametrize(
    ("formula", "offers"),
    [
        ("claims ~ age + age^2", ["I(age^2)"]),
        ("~ x**2 + x^3", ["I(x^2)", "I(x^3)"]),
        ("n ~ log(x)^2", ["I(log(x)^2)"]),
        ("n ~ x^2 * z", ["I(x^2)"]),
        ("n ~ (a * b)^2", ["I((a * b)^2)"]),
        ("n ~ x * x", ["I(x * x)"]),
        ("n ~ x + x:x", ["I(x * x)"]),
        ("n ~ x * x * x", ["I(x * x * x)"]),
        ("n ~ x * z * x", ["I(x * z * x)"]),
        ("n ~ x + z + x", ["I(x + x)"]),
        ("events ~ corporate - treasury", ["I(corporate - treasury)"]),
        ("n ~ 0 + z + a - b - c", ["I(a - b - c)"]),
        ("n ~ a - (b + c)", ["I(a - (b + c))"]),
        ("n ~ z + (a - b)", ["I(a - b)"]),
        ("n ~ z:(a - b)", ["I(a - b)"]),
        ("n ~ -x", ["I(-x)"]),
        ("n ~ z + (-x)", ["I(-x)"]),
        ("n ~ year - 2000", ["I(year - 2000)"]),
        ("n ~ (age - 40)^2", ["I((age - 40)^2)"]),
        ("n ~ (x - 1)^2", ["I((x - 1)^2)"]),
        ("n ~ x - x^2", ["I(x^2)"]),
        ("n ~ x - lag(x) - 1", ["I(x - lag(x))"]),
        ("n ~ `BBB yield` - `10-year yield`", ["I(`BBB yield` - `10-year yield`)"]),
        ("n ~ debt / income", ["I(debt / income)"]),
        ("n ~ (a - b) / c", ["I((a - b) / c)"]),
    ],
)
def test_a_lost_term_is_offered_as_arithmetic(formula, offers):
    found = [re.search(r"write (I\(.*\))\.$", text)[1] for text in formula_warnings(formula)]
    assert found == offers
    assert formula_warnings("n ~ " + " + ".join(offers)) == []


@pytest.mark.parametrize(
    "right",
    [
        "1", "x - 1", "-1 + x", "0 + x", "x + 0", "1 + x", "x + 1", "x^1", "(a + b)^2", "(a + b)^3",
        "a * b - a:b", "a * b - b:a", "(a + b + c)^2 - a:b - 1", "a + b - b", "a + b + a * b",
        "a * b + a * c", "(a + b) * (a + b)", "x * lag(x)", "x + I(x^2)", "poly(x, 2)", "log(a / b - c)",
        "factor(a) / x", "`a^2` + `a - b`", " + ".join(f"x{at}" for at in range(300)),
    ],
    ids=lambda right: right[:30],
)  # fmt: skip
def test_the_formula_language_as_it_is_meant_has_no_warning(right):
    assert formula_warnings(f"n ~ {right}") == formula_warnings(f"~ {right}") == []


def test_a_column_of_text_may_nest():
    assert formula_warnings("n ~ region / x", ["region"]) == []


def test_no_arithmetic_is_offered_on_a_factor():
    assert formula_warnings("n ~ factor(a)^2") == [
        "In a formula, factor(a)^2 is no power: it crosses terms with themselves, which leaves factor(a). "
        "Write only the terms that you mean."
    ]


def test_as_factor_is_factor():
    assert parse_formula("n ~ as.factor(a) * x").terms == parse_formula("n ~ factor(a) * x").terms
    assert list(parse_formula("n ~ `as.factor(a)` + has.factor").factors) == ["as.factor(a)", "has.factor"]


def test_the_offer_fits_the_model_that_was_meant():
    rng = np.random.default_rng(0)
    a, b, zone = rng.normal(size=60), rng.normal(size=60), np.arange(60) % 2
    table = pd.DataFrame({"a": a, "b": b, "zone": zone, "n": rng.poisson(np.exp(1 + 0.1 * (a - b) ** 2))})
    (warning,) = formula_warnings("n ~ (a - b)^2")
    offer = warning.split("write ")[1].removesuffix(".")
    fit = jaxrisk.regress(table, frequency=f"n ~ {offer} + as.factor(zone)")
    design = np.column_stack([np.ones(60), (a - b) ** 2, zone])
    expected = sm.GLM(table.n, design, sm.families.Poisson()).fit(tol=1e-12).params
    np.testing.assert_allclose(fit.parameters, expected, rtol=1e-7)
