"""A fit's file gives back every digit, and is refused if it is damaged or holds code."""

import numpy as np
import pytest

from jaxrisk import InputError, load_fit, save_fit


@pytest.fixture
def saved(make_fit, tmp_path):
    save_fit(make_fit(), tmp_path / "fit.toml")
    return tmp_path / "fit.toml"


def test_round_trip(make_fit, saved):
    fit = make_fit(
        "zero_inflated_negative_binomial", "lognormal", "offset", dispersion=1 / 3, zero_probability=0.0
    )
    lost = fit.frequency._replaced(coefficients=np.array([1e-300, np.pi, -np.inf, -1 / 7]))
    fit = fit._replaced(
        frequency=lost, notes=('A "note",\non two lines.',), cross_covariance=np.ones((6, 3)) / 3
    )
    save_fit(fit, saved)
    assert load_fit(saved) == fit


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "Upgrade jaxrisk"),
        ('kind = "regression"', "cells = 1", "is a model file"),
        ("[end]\nwhole = true", "", "cut short"),
        ("[end]", "[end", "damaged"),
        ("exposure =", "exposures =", "Did you mean 'exposure'"),
        ('"gamma"', '"poisson"', "severity.family"),
        ("dispersion = 0.5", "dispersion = -0.5", "severity.dispersion: cannot be -0.5"),
        ("Intercept = 1.0", "Intercept = nan", "severity.coefficients.Intercept: cannot be nan"),
        ("Intercept = 1.0", "", "severity.coefficients.Intercept: must be a number"),
        ("rate = [4.5]", "", "history"),
    ],
)
def test_damaged_files(saved, old, new, message):
    assert old in saved.read_text()
    saved.write_text(saved.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"fit.toml: .*{message}"):
        load_fit(saved)


@pytest.mark.parametrize("term", ["open('{}', 'w')", "I(index.to_csv('{}'))", "{{np.savetxt('{}', [1])}}"])
def test_a_formula_is_never_run(saved, term):
    trace = saved.with_name("trace")
    saved.write_text(
        saved.read_text().replace("total ~ sqrt(index)", "total ~ " + term.format(trace.as_posix()))
    )
    with pytest.raises(InputError, match=r"severity\.design\.formula"):
        load_fit(saved)
    assert not trace.exists()


@pytest.mark.parametrize(
    "formula",
    [
        "center(open('{}', 'w')) ~ index",
        "{{open('{}', 'w').close()}} ~ index",
        "scale(open('{}', 'w')) + `~`",
    ],
)
def test_a_response_is_never_run(saved, formula):
    """formulaic's parser would run these, to learn which variables they read."""
    trace = saved.with_name("trace")
    saved.write_text(saved.read_text().replace("total ~ sqrt(index)", formula.format(trace.as_posix())))
    with pytest.raises(InputError, match="the left of ~ must be one column"):
        load_fit(saved)
    assert not trace.exists()


def test_a_fit_that_cannot_be_saved_leaves_the_file_as_it_was(make_fit, saved):
    fit, before = make_fit(), saved.read_text()
    with pytest.raises(InputError, match=r"severity\.link: is a function"):
        save_fit(fit._replaced(severity=fit.severity._replaced(link=np.log)), saved)
    assert saved.read_text() == before
