import math

import pytest

from jaxrisk import InputError, capital, load_model


@pytest.mark.smoke
@pytest.mark.slow
def test_the_figures_are_those_of_the_reference(reference_file, reference_figures):
    expected = reference_figures["three_cell_bank"]
    result = capital(load_model(reference_file("three_cell_bank")), [0.999, 0.99])
    assert result.mean == pytest.approx(expected["mean"], rel=1e-6)
    for figures, reference in zip(result.levels, reversed(expected["levels"]), strict=True):
        assert figures.level == reference["level"]
        assert figures.value_at_risk == pytest.approx(reference["value_at_risk"], rel=1e-6)
        assert figures.expected_shortfall == pytest.approx(reference["expected_shortfall"], rel=1e-6)
        assert figures.relative_error <= 1e-6


def test_a_tail_without_a_mean_still_has_a_value_at_risk(reference_file):
    result = capital(load_model(reference_file("poisson_10_pareto_tail")), 0.999)
    assert result.levels[0].value_at_risk == pytest.approx(10081.0596, rel=1e-6)
    assert result.mean == result.sd == result.levels[0].expected_shortfall == math.inf


@pytest.mark.parametrize(("levels", "words"), [([], "at least one"), (99.9, "0.999"), ("high", "level")])
def test_bad_levels_are_refused(levels, words, reference_file):
    with pytest.raises(InputError, match=words):
        capital(load_model(reference_file("poisson_100_lognormal")), levels)
