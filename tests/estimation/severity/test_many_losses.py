"""Above a thousand distinct amounts, a search begins on a condensed copy of them."""

import numpy as np
import pytest
from scipy import stats

from jaxrisk.estimation.severity.families import FAMILIES
from jaxrisk.estimation.severity.losses import Losses, condensed, terms_of
from jaxrisk.estimation.severity.maximum_likelihood import NoEstimateError, estimate


def losses_of(amounts, threshold=0.0):
    return Losses(
        amounts, np.full(len(amounts), threshold), np.zeros(len(amounts), bool), np.arange(len(amounts))
    )


@pytest.mark.parametrize("seed", range(3))
def test_condensed_amounts_keep_three_moments_of_the_logs(seed):
    random = np.random.default_rng(seed)
    terms = terms_of(losses_of(1 + random.pareto(0.5 + seed, 20_000).round(2 + seed)))
    few = condensed(terms, 512)
    assert len(few.amounts) <= 512 and few.weights.min() >= 0
    ours, exact = (np.vander(np.log(one.amounts), 4).T @ one.weights for one in (few, terms))
    assert ours == pytest.approx(exact, abs=1e-11)


def test_the_estimate_is_that_of_all_the_losses():
    amounts = np.random.default_rng(0).gamma(0.7, 300, 30_000)
    shape, _, scale = stats.gamma.fit(amounts, floc=0)
    found = estimate(FAMILIES["gamma"], losses_of(amounts))
    assert found.values == pytest.approx([shape, scale], rel=1e-10)
    assert found.log_likelihood == pytest.approx(
        stats.gamma.logpdf(amounts, shape, scale=scale).sum(), rel=1e-13
    )


def test_a_family_without_an_estimate_is_still_found_out():
    amounts = 10 * (1 + np.random.default_rng(0).pareto(1.5, 30_000))
    with pytest.raises(NoEstimateError, match="a gamma with shape 0"):
        estimate(FAMILIES["gamma"], losses_of(amounts, 10.0))
