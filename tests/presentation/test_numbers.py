import json
import math

import pytest

from jaxrisk.presentation.numbers import as_entered, error_bound, significant
from jaxrisk.presentation.records import strict_json


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (41308085.1, "41,308,100"),
        (5853.06012, "5,853.06"),
        (-9.162156, "-9.16216"),
        (40.0, "40.0000"),
        (999999.6, "1,000,000"),
        (0.000123456789, "0.000123457"),
        (1.23456789e-9, "1.23457e-09"),
        (1e20, "1.00000e+20"),
        (-0.0, "0"),
        (math.inf, "infinite"),
        (math.nan, "undefined"),
    ],
)
def test_a_figure_shows_six_digits(value, text):
    assert significant(value) == text


def test_an_input_gains_no_zeros():
    assert list(map(as_entered, [0.15, 300000.0, 20.0, 1e-10])) == ["0.15", "300,000", "20", "1e-10"]


def test_an_error_is_rounded_up():
    assert list(map(error_bound, [1.01e-6, 1e-6, 9.99e-7, 0.0])) == ["1.1e-06", "1.0e-06", "1.0e-06", "0"]


def test_json_has_no_bare_infinity_or_nan():
    assert json.loads(strict_json({"a": [math.inf, -math.inf, math.nan]})) == {"a": ["inf", "-inf", None]}
