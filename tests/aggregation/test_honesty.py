"""A slice of the error sweep: the true error must not exceed the estimate."""

import pytest

from experiments.error_sweep import compare
from experiments.random_models import named_cases


@pytest.mark.parametrize("structure", ["poisson/lognormal", "negative_binomial/lognormal", "fixed/lognormal"])
def test_the_estimate_bounds_the_gap_to_the_oracle(structure):
    cases = [case[1:] for case in named_cases(1, 200) if case[0] == structure]
    rows = [row for case in cases for row in compare(*case)]
    assert len(rows) >= 20
    for gap, estimate, oracle in rows:
        assert gap <= estimate + oracle
        assert estimate <= 1e-6
