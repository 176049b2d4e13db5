import os
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxrisk import distributions as d
from jaxrisk.errors import InputError
from jaxrisk.io import example, load_model, save_model
from jaxrisk.model import Cause, Cell, Conditional, Portfolio, as_portfolio

REFERENCE_MODELS = sorted((Path(__file__).parents[1] / "reference" / "models").glob("*.toml"))
THIRD = 1 / 3
CELL = Cell(d.Poisson(THIRD), d.Exponential(1e-300))


def one_of_each_family():
    base = d.LogNormal(mu=-THIRD, sigma=0.1 + 0.2)
    mixture = d.Mixture([THIRD, 1 - THIRD], [base, d.Shifted(d.Weibull(2, 3), -1e-7)])
    return [
        d.Poisson(1e22),
        d.NegativeBinomial(2, THIRD),
        d.Binomial(10, THIRD),
        d.Fixed(3),
        d.Table([THIRD] * 3),
        d.ZeroModified(d.Poisson(2), 0.25),
        base,
        d.LogNormal(mean=5, sigma=1),
        d.Gamma(shape=2, scale=3),
        d.Gamma(shape=2, mean=3),
        d.Weibull(2, 3),
        d.LogLogistic(2, 3),
        d.Pareto(2, 3),
        d.GeneralizedPareto(-0.2, 3, 1),
        d.Exponential(2),
        d.Normal(-2, 3),
        d.InverseGaussian(2, 3),
        d.Burr(2, 3, 4),
        d.Uniform(-THIRD, 2),
        d.Beta(2, THIRD),
        d.Pert(0, THIRD, 1e9),
        d.Histogram([0, THIRD, 1], [THIRD, 1 - THIRD]),
        d.GAndH(1, 2, -THIRD, 0),
        d.GammaMixture([THIRD, 1 - THIRD], [1, 2], [4, THIRD]),
        d.Discrete([1, 2.5], [0.5, 0.5]),
        d.Empirical(np.random.default_rng(0).lognormal(-12, 2, 200)),
        d.Mixture([0.5, 0.5], [mixture, base]),
        d.Truncated(base, upper=4),
        d.Shifted(base, 2),
        d.Spliced(base, d.Pareto(2, 1), 1, 0.1),
        d.Layer(mixture, 1),
        d.Layer(base, 1, 5),
    ]


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.toml"


def test_every_family_comes_back_with_every_digit(file):
    parts = one_of_each_family()
    assert {part.family for part in parts} == set(d.FAMILIES)
    cells = {}
    for position, part in enumerate(parts):
        for name, entry in (("plain", part), ("inline", Conditional(["always"], {"so": part}))):
            pair = (entry, CELL.severity) if isinstance(part, d.Frequency) else (CELL.frequency, entry)
            cells[f"{name}{position}"] = Cell(*pair)
    model = Portfolio(cells, {"always": Cause(["so"], [1])})
    save_model(model, file)
    assert load_model(file) == model


@pytest.mark.parametrize("source", REFERENCE_MODELS, ids=lambda source: source.stem)
def test_reference_models_come_back(source, file):
    model = load_model(source)
    save_model(model, file)
    assert load_model(file) == model


@pytest.mark.smoke
@pytest.mark.parametrize("name", example())
def test_examples_come_back_from_jax(name, file):
    save_model(jax.device_put(example(name)), file)
    assert load_model(file) == example(name)


@pytest.mark.parametrize(
    "name", ["a.b", 'say "x"', "back\\slash", "Zürich 銀行 🏦", "family", "1", "a\nb\x7f"]
)
def test_any_name_comes_back(name, file):
    frequency = Conditional([name], {name: d.Poisson(1), "other": d.Poisson(2)})
    model = Portfolio({name: Cell(frequency, CELL.severity)}, {name: Cause([name, "other"], [1, 0])}, name)
    save_model(model, file)
    assert load_model(file) == model


def test_the_file_reads_like_one_written_by_hand(file):
    save_model(example("bank"), file)
    lines = file.read_text().splitlines()
    assert "when.usual.weak = [0.88, 0.12]" in lines
    assert 'when.weak = { family = "lognormal", mu = 11.3, sigma = 1.9 }' in lines


def test_a_failed_write_leaves_the_old_file(file, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    file.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(InputError, match=r"model\.toml: cannot be written: No space"):
        save_model(CELL, file)
    assert [(entry.name, entry.read_text()) for entry in file.parent.iterdir()] == [("model.toml", "old")]


@pytest.mark.skipif(os.name == "nt", reason="needs symbolic links and modes")
def test_saving_keeps_links_and_permissions(file):
    file.touch(mode=0o600)
    link = file.with_name("link.toml")
    link.symlink_to(file)
    save_model(CELL, link)
    assert load_model(file) == as_portfolio(CELL)
    assert file.stat().st_mode & 0o777 == 0o600


def test_a_model_that_would_not_open_is_not_saved(file):
    with pytest.raises(InputError, match=r"cells\.all\.frequency\.mean"):
        save_model(jax.tree.map(np.negative, CELL), file)
    with pytest.raises(InputError, match="Save it outside"):
        jax.eval_shape(lambda cell: save_model(cell, file), CELL)
    assert not file.exists()
