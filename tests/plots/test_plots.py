"""Each plot draws its result's own figures, on the axes that it is given."""

import io
import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from scipy import stats

import jaxrisk
from jaxrisk.plots.labels import literal


@pytest.fixture
def ax():
    return Figure(figsize=(12, 6)).subplots()


def labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.slow
def test_the_curves_are_those_of_a_closed_form():
    total = jaxrisk.aggregate(jaxrisk.Cell(jaxrisk.Poisson(3.0), jaxrisk.Exponential(2.0)), levels=[0.999])
    counts = np.arange(1, 60)[:, None]
    weights, sums = stats.poisson(3).pmf(counts[:, 0]), stats.gamma(counts, scale=2)
    left, right = Figure().subplots(1, 2)
    x, y = jaxrisk.plot_density(total, ax=left).lines[0].get_data()
    assert y == pytest.approx(weights @ sums.pdf(x), rel=1e-3)
    assert f"{np.exp(-3):.4g}" in left.get_xlabel()
    x, y = jaxrisk.plot_exceedance(total, ax=right).lines[0].get_data()
    assert y == pytest.approx(weights @ sums.sf(x), rel=1e-3)
    assert right.get_xscale() == right.get_yscale() == "log" and y[-1] < 1e-4


def test_the_bars_of_many_cells_add_up_to_the_total(large, ax):
    assert jaxrisk.plot_contributions(large.capital, ax=ax, top=10) is ax
    assert labels(ax)[0] == list(large.model.cells)[-1] and labels(ax)[10:] == ["46 others"]
    assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(large.capital.levels[0].value_at_risk)


def test_the_tornado_has_signed_effects_from_the_top_down(small, ax):
    assert jaxrisk.plot_tornado(small.sensitivity, ax=ax, top=2) is ax
    assert [bar.get_width() for bar in ax.patches] == [100, -50, -100, 50]
    assert labels(ax) == list(small.sensitivity.effects)[:2] and ax.yaxis_inverted()


def test_the_posterior_of_each_kind_of_cause(small, ax):
    assert jaxrisk.plot_posterior(small.posterior, "economy", ax=ax) is ax
    assert labels(ax) == ["economy = normal", "economy = recession"]
    assert [list(line.get_xdata()) for line in ax.lines] == [[0.5, 0.5], [0.8, 0.2]]
    before, after = {"rate": {"mean": 5.0, "sd": 2.0}}, {"rate": {"mean": 8.0, "sd": 1.0}}
    ax.clear()
    jaxrisk.plot_posterior(jaxrisk.Posterior(after, before, {}, {"rate": {}}, {}, 0.001, 0.0, 0.0), ax=ax)
    assert [bars.lines[0].get_xdata()[0] for bars in ax.containers] == [0, 1.5]


@pytest.mark.parametrize(("name", "boxes", "arrows"), [("small", 6, 5), ("large", 12, 14)])
def test_the_network_has_each_arrow_and_no_box_on_another(request, ax, name, boxes, arrows):
    assert jaxrisk.plot_network(request.getfixturevalue(name).model, ax=ax) is ax
    drawn = [patch.get_bbox() for patch in ax.patches if isinstance(patch, FancyBboxPatch)]
    assert (len(drawn), sum(isinstance(patch, FancyArrowPatch) for patch in ax.patches)) == (boxes, arrows)
    assert not any(one.overlaps(other) for one, other in itertools.combinations(drawn, 2))


@pytest.mark.filterwarnings("error::UserWarning")
def test_awkward_names_are_drawn_with_no_formula_and_no_missing_glyph(awkward):
    figure = Figure(figsize=(12, 12))
    axes = figure.subplots(4)
    jaxrisk.plot_network(awkward.model, ax=axes[0])
    jaxrisk.plot_contributions(awkward.capital, ax=axes[1])
    jaxrisk.plot_tornado(awkward.sensitivity, ax=axes[2])
    jaxrisk.plot_posterior(awkward.posterior, ax=axes[3])
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    assert r"$5 to $\frac{ & {{ 7*7 }}" in labels(axes[1])


def test_a_character_in_no_font_is_spelt_out():
    assert literal(["Zürich \U000e0fff"])[0] == [r"Zürich \U000e0fff"]


def test_the_wrong_result_is_refused(small, ax):
    for call, words in (
        (lambda: jaxrisk.plot_density(small.model, ax=ax), "result of `aggregate`"),
        (lambda: jaxrisk.plot_tornado(small.capital, ax=ax), "result of `sensitivity`"),
        (lambda: jaxrisk.plot_contributions(small.simulation, ax=ax), "has no contributions"),
        (lambda: jaxrisk.plot_contributions(small.capital, 0.9, ax=ax), "Choose from: 0.999"),
        (lambda: jaxrisk.plot_posterior(small.posterior, "econmy", ax=ax), "Did you mean 'economy'"),
    ):
        with pytest.raises(jaxrisk.InputError, match=words):
            call()
