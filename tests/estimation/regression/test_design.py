import json

import formulaic
import jax
import numpy as np
import pandas as pd
import pytest

from jaxrisk import InputError
from jaxrisk.estimation.regression.design import Design, learn_design
from jaxrisk.estimation.regression.formula import parse_formula, reach


def learn(formula, table):
    used = np.arange(len(table)) >= reach(parse_formula(formula))
    design, matrix = learn_design(formula, table, used, used)
    return design, matrix[used]


@pytest.fixture
def wide(table):
    return table.assign(**{"a b": table.years, "zone": np.arange(len(table)) % 3})


@pytest.mark.parametrize(
    "formula",
    [
        "x * group",
        "0 + group + C(zone)",
        "group:C(zone)",
        "(z + group + C(zone))**2",
        "poly(years, 3) * group + log(`a b`)",
        "scale(x) + center(np.log(`a b`)):group + I(z**2) + I(x > 2000)",
        "C(group, contr.treatment('south')) + lag(x, 2) + I(group == 'west'):z",
    ],
)
def test_names_and_columns_are_formulaic_s(wide, formula):
    design, matrix = learn(formula, wide)
    expected = formulaic.model_matrix(formula, wide)
    assert list(design.names) == list(expected.columns)
    np.testing.assert_allclose(matrix, expected.to_numpy(dtype=float), rtol=1e-12, atol=1e-14)


def test_r_s_spelling(wide):
    design, matrix = learn("loss.count ~ factor(zone) + I(years^2 + 1)", wide.assign(zone=wide.zone + 0.0))
    assert design.names[1:3] == ("factor(zone)[T.1]", "factor(zone)[T.2]")
    np.testing.assert_allclose(matrix[:, 3], wide.years**2 + 1)


def test_new_rows_follow_the_fitted_ones_after_a_round_trip(wide):
    formula = "count ~ lag(x, 2) + diff(log(years)) + lag(group) + scale(z)"
    design = learn(formula, wide[:100])[0]
    loaded = Design.from_record(json.loads(json.dumps(design.to_record())))
    assert loaded == design
    expected = learn(formula, wide)[1][-20:]
    expected[:, -1] = (wide.z[100:] - wide.z[:100].mean()) / wide.z[:100].std()
    np.testing.assert_allclose(loaded.matrix(wide[100:]), expected, rtol=1e-12)


def test_derivatives_pass_through_lags_and_transforms(wide):
    design, new = learn("lag(log(years))", wide)[0], wide[:3]
    slopes = jax.jit(jax.grad(lambda values: design.matrix(new, values).sum()))(design.covariates(new))
    np.testing.assert_allclose(slopes["years"], [1 / new.years[0], 1 / new.years[1], 0])


@pytest.mark.parametrize(("formula", "level"), [("group", "'nort'.*'north'"), ("factor(zone)", "'7'")])
def test_an_unseen_level_is_named_with_its_row(wide, formula, level):
    with pytest.raises(InputError, match=f"row 1: .*{level}"):
        learn(formula, wide)[0].matrix(pd.DataFrame({"group": ["west", "nort"], "zone": [1, 7]}))


@pytest.mark.parametrize(
    "term", ["print(x)", "I(x.sum())", "{[x][0]}", "log(x, out=x)", "np.load(x)", "lag(x, -1)"]
)
def test_only_known_transforms_are_read(term):
    with pytest.raises(InputError, match=r"^formula: "):
        Design.from_record({"formula": f"count ~ {term}"})


def test_a_record_must_match_its_formula(wide):
    record = learn("lag(x, 2)", wide)[0].to_record()
    with pytest.raises(InputError, match=r"^history: "):
        Design.from_record(record | {"formula": "lag(x, 3)"})
