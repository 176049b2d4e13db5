"""The covariance that a model carries, in Python and in its file."""

import jax
import numpy as np
import pytest

import jaxrisk
from jaxrisk import Covariance, InputError, Portfolio
from jaxrisk.io.reading import parse_model
from jaxrisk.io.writing import format_model
from jaxrisk.model.covariance import edited

CELLS = {"a b": jaxrisk.Cell(jaxrisk.Poisson(10.0), jaxrisk.LogNormal(mu=0.0, sigma=2.0))}
MU, MEAN, SIGMA = (f'cells."a b".{key}' for key in ("severity.mu", "frequency.mean", "severity.sigma"))
MATRIX = np.array([[0.1, 0, 0.02], [0, 1, 0], [0.02, 0, 0.03]])
MODEL = Portfolio(CELLS, covariance=Covariance([MU, MEAN, SIGMA], MATRIX))
TEXT = format_model(MODEL)


def test_a_file_keeps_it_in_independent_blocks():
    text = TEXT + '\n[estimation]\ncaveats = ["Mind."]\ncells."a b" = { losses = 100, periods = 10.0 }\n'
    assert text.count("[[covariance]]") == 2
    assert format_model(parse_model(text)) == text
    read = parse_model(TEXT).covariance
    assert read == MODEL.covariance
    order = [read.paths.index(path) for path in (MU, MEAN, SIGMA)]
    np.testing.assert_allclose(read.matrix[np.ix_(order, order)], MATRIX, rtol=1e-15)


def test_it_is_no_part_of_the_pytree():
    plain = Portfolio(CELLS)
    assert jax.tree.structure(MODEL) == jax.tree.structure(plain)
    assert jaxrisk.parameters(MODEL) == jaxrisk.parameters(plain)
    assert jax.tree.map(lambda x: 2 * x, MODEL).covariance is None


def test_an_edited_estimate_is_noticed_but_a_rounded_one_is_not():
    def stale(model):
        return edited(model.covariance, jaxrisk.parameters(model))

    assert stale(jaxrisk.with_parameters(MODEL, {SIGMA: 2.5})) == [SIGMA]
    assert stale(parse_model(TEXT.replace("sigma = 2.0", "sigma = 2.5"))) == [SIGMA]
    assert stale(parse_model(TEXT.replace("sigma = 2.0", "sigma = 2.001"))) == []


@pytest.mark.parametrize(
    ("paths", "matrix", "words"),
    [
        ([MU, MU], np.eye(2), "twice"),
        ([MU, SIGMA], np.eye(3), "2 rows of 2"),
        ([MU, SIGMA], [[1, 0.5], [0.4, 1]], "symmetric"),
        ([MU, SIGMA], [[1e12, 2], [2, 1e-12]], "positive semi-definite"),
        ([MU, SIGMA], [[0, 0.1], [0.1, 1]], "no variance"),
        ([MU], [[-1]], "negative variance"),
        ([MU], [[np.nan]], "finite"),
        ([MU + "u"], [[1]], "Did you mean"),
        ([], [], "empty"),
    ],
)
def test_a_bad_matrix_is_refused(paths, matrix, words):
    with pytest.raises(InputError, match=words):
        Portfolio(CELLS, covariance=Covariance(paths, matrix))


@pytest.mark.parametrize(
    ("text", "path"),
    [
        (TEXT.replace("standard_errors = [1.0]", "standard_errors = [-1.0]"), "covariance.1.standard_errors"),
        (TEXT.replace("standard_errors = [1.0]", "errors = [1.0]"), "covariance.1.errors"),
        (TEXT.replace("estimates = [10.0]", "estimates = [10.0, 1]"), "covariance.1.estimates"),
        (TEXT.replace("[1.0, 0.", "[2.0, 0."), "covariance.0.correlations"),
        (TEXT.replace("frequency.mean", "severity.mu"), "covariance.paths"),
        (TEXT + "[estimation]\nbetween = 'model'", "estimation.between"),
        (TEXT + "[estimation]\ncells.b = { losses = 9, periods = 1 }", "estimation.cells.b"),
        (TEXT + "[estimation]\ncells.b = { losses = 9, periods = 0 }", "estimation.cells.b.periods"),
    ],
    ids=range(8),
)
def test_a_mistake_in_a_file_is_placed(text, path):
    with pytest.raises(InputError) as caught:
        parse_model(text)
    assert caught.value.path == path
