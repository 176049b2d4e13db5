"""What a model's report says, from results that are made by hand."""

import dataclasses
import hashlib
import math

import pytest

import jaxrisk
from jaxrisk.analysis.results import ConfidenceInterval, Uncertainty
from jaxrisk.analysis.review import Missing
from jaxrisk.analysis.simulation_check import agreement, years_to_check
from jaxrisk.reporting.document import Picture
from jaxrisk.reporting.model_page import model_document
from jaxrisk.reporting.origin import Origin
from jaxrisk.reporting.report import write_page


@pytest.fixture
def text_of(parse):
    """The text of a review's page with some parts changed. Drawing is most of the cost, and is left out."""

    def render(review, **changes):
        document = model_document(dataclasses.replace(review, **changes), Origin())
        sections = [
            dataclasses.replace(part, blocks=[one for one in part.blocks if not isinstance(one, Picture)])
            for part in document.sections
        ]
        return parse(write_page(lambda: dataclasses.replace(document, sections=sections), None)).text

    return render


def with_figures(result, **changes):
    return dataclasses.replace(result, levels=(dataclasses.replace(result.levels[0], **changes),))


@pytest.mark.filterwarnings("error::UserWarning")
def test_names_stay_text_and_the_page_needs_no_other_file(awkward, parse):
    page = parse(write_page(lambda: model_document(awkward, Origin()), None))
    tags = [tag for tag, _ in page.tags]
    assert tags.count("svg") == 5 and not {"script", "img", "iframe"} & set(tags)
    links = [value for _, found in page.tags for key, value in found.items() if key.endswith(("href", "src"))]
    assert all(link.startswith(("#", "data:")) for link in links)
    for name in ("<script>alert(1)</script>", r"$5 to $\frac{ & {{ 7*7 }}", "=1+1 東京"):
        assert name in page.drawn
    assert r"[red]\x1b[31m\u202ered\nline" in page.drawn
    assert not {"\x1b", "\u202e"} & set(page.text)


def test_the_hash_is_that_of_the_saved_model(small, text_of, tmp_path):
    jaxrisk.save_model(small.model, tmp_path / "model.toml")
    saved, text = (tmp_path / "model.toml").read_bytes(), text_of(small)
    assert hashlib.sha256(saved).hexdigest() in text and saved.decode() in text
    assert f"jaxrisk {jaxrisk.__version__}" in text


@pytest.mark.parametrize("part", ["capital", "curves", "sensitivity", "posterior", "simulation"])
def test_a_missing_part_says_why_in_its_place_and_among_the_warnings(small, text_of, part):
    others = {"posterior": Missing("", failed=False)} if part == "capital" else {}
    text = text_of(small, **{part: Missing("Too far in a tail.")}, **others)
    assert text.count("Too far in a tail.") == 2 and "Record of the run" in text


def test_every_warning_appears_once(small, text_of):
    text = text_of(small, warnings=(("capital", "Rough."), ("sensitivity", "Rough."), ("curves", "Gaps.")))
    assert "2 warnings" in text and "Capital, Sensitivities: Rough." in text and "Curves: Gaps." in text


@pytest.mark.parametrize(
    ("value", "interval", "verdict"),
    [
        (104, (95, 105), "agrees"),
        (107, (95, 105), "borderline"),
        (109, (95, 105), "disagrees"),
        (91, (95, 200), "disagrees"),
        (101, (90, math.inf), "inconclusive"),
        (100 + 1e-7, (100, 100), "agrees"),
    ],
)
def test_verdicts(value, interval, verdict):
    assert agreement(value, 1e-8, 100, interval) == verdict


def test_the_length_of_the_simulation_follows_the_number_of_losses():
    def years(mean):
        cell = jaxrisk.Cell(jaxrisk.Poisson(mean), jaxrisk.LogNormal(0.0, 2.0))
        return years_to_check(jaxrisk.Portfolio({"all": cell}), {}, {})

    assert [years(mean) for mean in (10.0, 5e3, 5e4)] == [10**6, 10**5, 10**4]
    with pytest.raises(jaxrisk.NumericalError, match="`years`"):
        years(1e6)


def test_a_simulation_that_disagrees_on_any_figure_is_a_warning(small, text_of):
    assert "The simulation agrees." in text_of(small) and "1 warning" not in text_of(small)
    text = text_of(small, capital=with_figures(small.capital, expected_shortfall=6500.0))
    assert "The simulation disagrees. The computed expected shortfall" in text
    assert "1 warning" in text and "The simulation agrees" not in text


def test_the_statistical_interval_or_its_absence(small, text_of):
    assert "No statistical interval." in text_of(small)
    shares = {"cells.cyber.severity.shape": 0.875, "cells.cyber.severity.scale": 0.125}
    result = with_figures(
        small.capital,
        value_at_risk_confidence=ConfidenceInterval(3210.0, 6540.0, 800.0, shares),
        expected_shortfall_confidence=ConfidenceInterval(4000.0, math.inf, math.nan, {}),
    )
    how = Uncertainty("delta", 0.95, tuple(shares), (), ("The tail may have no mean.",))
    text = text_of(small, capital=dataclasses.replace(result, uncertainty=how))
    for words in (
        "95% statistical interval",
        "3,210 to 6,540",
        "4,000, with no upper end",
        "87.5%",
        *how.notes,
    ):
        assert words in text
    assert "No statistical interval." not in text


def test_many_cells_are_all_listed(large, text_of):
    text = text_of(large)
    listed = text[text.index("frequency (F)") : text.index("Euler share")]
    assert all(listed.count(name) >= 2 for name in large.model.cells)
