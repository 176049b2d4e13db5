"""The sections of a model's report that say what lies behind its capital figure."""

from functools import partial
from typing import Any

from jaxrisk.analysis.curves import DRAWING_RTOL, POINTS, Curves
from jaxrisk.analysis.deconvolve import is_continuous
from jaxrisk.analysis.review import Missing, Review
from jaxrisk.model import Portfolio
from jaxrisk.plots.drivers import moved_most, plot_contributions, plot_posterior, plot_tornado
from jaxrisk.plots.network import MOST_CELLS, acts_on, network_height, plot_network
from jaxrisk.plots.style import percent
from jaxrisk.plots.total import draw_beside_gross, draw_density, draw_exceedance
from jaxrisk.presentation.blocks import Table
from jaxrisk.presentation.capital import cell_table
from jaxrisk.presentation.covers import covers_view
from jaxrisk.presentation.numbers import error_bound, significant
from jaxrisk.presentation.posterior import cause_table
from jaxrisk.presentation.sensitivity import derivative_table, sensitivity_view
from jaxrisk.reporting.document import Block, Paragraph, Picture, Section, sentence

_DRAWN_ROWS, _LISTED_PARAMETERS = 15, 25
_MOST_COLUMNS = 20
_NO_CAPITAL = Missing("It needs the value at risk, which was not found.")


def absent(missing: Missing) -> Paragraph:
    """Why a part is not there, in its place."""
    return Paragraph(sentence(missing.reason), "absent", "Not computed." if missing.failed else "")


def own_derivatives(review: Review, table: str) -> list[Block]:
    """The derivatives in the parameters of one table of the model file, however they rank among the rest."""
    if isinstance(result := review.sensitivity, Missing):
        return []
    paths = [path for path in result.effects if path.startswith(f"{table}.")]
    which = f", for the {_DRAWN_ROWS} of {len(paths):,} that matter most" * (len(paths) > _DRAWN_ROWS)
    text = f"How the value at risk moves with each parameter{which}:"
    return [Paragraph(text, "small"), derivative_table(result, paths[:_DRAWN_ROWS])] if paths else []


def distribution(review: Review) -> Section:
    """The density and the exceedance curve."""
    title = "Distribution of the total loss"
    if isinstance(found := review.curves, Missing):
        return Section(title, [absent(found)])
    caption = "The density of the total loss, and on log scales the probability of exceeding each amount."
    method = (
        f"Both come from the same transform as the headline figures, aiming at a relative error of "
        f"{max(DRAWING_RTOL, review.rtol):g}. The density is the probability of each of {POINTS - 1} bins "
        "over its width, so an amount with a probability of its own shows as a spike. On an axis, k is a "
        "thousand, M a million and B a billion of the model's units."
    )
    plots = [partial(draw_density, found), partial(draw_exceedance, found)]
    return Section(title, [Picture(plots, caption)], method)


def covers(review: Review) -> list[Section]:
    """Gross beside net, and what each cover does. A model without covers has no such section."""
    if isinstance(result := review.capital, Missing) or not result.covers:
        return []
    blocks: list[Any] = covers_view(result)
    if isinstance(review.gross_curves, Curves) and isinstance(review.curves, Curves):
        caption = f"The probability of exceeding each amount, gross and {result.basis}, on log scales."
        blocks.insert(
            0,
            Picture([partial(draw_beside_gross, review.curves, review.gross_curves, result.basis)], caption),
        )
    method = (
        "Terms on each loss map its severity. Aggregate terms are applied to the joint transform of the "
        "losses and of their amounts in the layer, with no sampling. Every cover acts on the gross loss. "
        "Where cells share aggregate terms, each is credited with recoveries in proportion to its amounts "
        "in the layer."
    )
    return [Section("Insurance", blocks + own_derivatives(review, "covers"), method)]


def network(review: Review) -> Section:
    """The causes as a drawing; for many cells, with a table of which cause acts on which."""
    model, title = review.model, "Network of causes"
    if not model.causes:
        cells = (
            "its cells are independent"
            if len(model.cells) > 1 and model.copula is None
            else "there is no network to draw"
        )
        return Section(title, [Paragraph(f"The model has no causes, so {cells}.", "absent")])
    crowded = len(model.cells) > MOST_CELLS
    caption = (
        "The causes. The table below has the cells that each acts on directly."
        if crowded
        else "The causes, in rounded boxes, and the cells that they act on."
    )
    blocks: list[Block] = [Picture([partial(plot_network, model)], caption, network_height(model))]
    method = (
        "It is the model's own structure. A cause is drawn once a period and holds for every loss of every "
        "cell. Given the causes, the cells are independent"
        + (", but for the copula." if model.copula else ".")
    )
    return Section(title, blocks + (_dependences(model) if crowded else []), method)


def _dependences(model: Portfolio) -> list[Block]:
    parents = {name: acts_on(cell) for name, cell in model.cells.items()}
    causes = [cause for cause in model.causes if any(cause in found for found in parents.values())]
    rows: list[list[str]]
    if len(causes) > _MOST_COLUMNS:
        parts = ("frequency", "severity")
        rows = [
            [name, *(", ".join(cause for cause in found if part in found[cause]) for part in parts)]
            for name, found in parents.items()
        ]
        return [Table(("Cell", "Causes of its frequency", "Causes of its severity"), rows, names=3)]
    rows = [
        [name, *("".join(part[0].upper() for part in found.get(cause, ())) for cause in causes)]
        for name, found in parents.items()
    ]
    key = Paragraph("The causes that act on each cell's frequency (F) and severity (S):", "small")
    return [key, Table(("Cell", *causes), rows, style="matrix")]


def contributions(review: Review) -> Section:
    """Each cell's Euler share, and its figures alone."""
    title = "Contributions by cell"
    if len(review.model.cells) == 1:
        return Section(title, [Paragraph("The model has one cell, which brings the whole total.", "absent")])
    if isinstance(result := review.capital, Missing):
        return Section(title, [absent(_NO_CAPITAL)])
    figures = result.levels[0]
    if not figures.cells:
        reasons = [message for _, message in review.warnings if "allocation" in message]
        return Section(title, [absent(Missing(" ".join(reasons) or "There is no allocation to cells."))])
    caption = (
        f"Each cell's contribution to the value at risk at {percent(figures.level)}, with its share on the "
        "right, beside its value at risk if it stood alone."
    )
    plot = partial(plot_contributions, result, top=_DRAWN_ROWS)
    blocks: list[Block] = [
        Picture([plot], caption, _height(min(len(figures.cells), _DRAWN_ROWS + 1))),
        *(cell_table(each) for each in result.levels if each.cells),
    ]
    if figures.diversification_benefit and figures.diversification_benefit.value_at_risk < 0:
        text = (
            "The benefit is negative: with very heavy tails or rare losses, values at risk can add to less."
        )
        blocks.append(Paragraph(text, "small"))
    method = (
        "A contribution is the cell's Euler share: its expected loss given that the total equals the value "
        "at risk (VaR), or, for the expected shortfall (ES), given that the total is in the tail beyond it. "
        "The contributions add up to the total. A cell alone is aggregated as if it were the only one, and "
        "the diversification benefit is the sum of those figures less the total."
    )
    return Section(title, blocks, method)


def sensitivities(review: Review) -> Section:
    """The tornado chart and its table."""
    title = "Sensitivity to the parameters"
    if isinstance(result := review.sensitivity, Missing):
        return Section(title, [absent(result)])
    count = len(result.effects) - len(result.complements)
    if not any(result.derivatives.values()):
        text = "Every derivative is 0: a small change leaves this figure as it is; a larger one may not."
        return Section(title, [Paragraph(text, "absent")])
    caption = (
        f"The change in the value at risk at {percent(review.levels[0])} from a small rise or fall in "
        + (
            f"the {_DRAWN_ROWS} of {count} parameters that matter most."
            if count > _DRAWN_ROWS
            else "each parameter."
        )
    )
    _, table, _ = sensitivity_view(result, {}, {}, _LISTED_PARAMETERS)
    blocks: list[Block] = [
        Picture([partial(plot_tornado, result, top=_DRAWN_ROWS)], caption, _height(min(count, _DRAWN_ROWS))),
        table,
    ]
    if count > _LISTED_PARAMETERS:
        text = f"The other {count - _LISTED_PARAMETERS} have smaller effects; jaxrisk sensitivity lists them."
        blocks.append(Paragraph(text, "small"))
    method = (
        "One reverse pass of automatic differentiation gives every derivative. An effect is the change, to "
        "first order, from a rise of 1% in the parameter, of 1% in a probability's odds, or of 0.01 in mu, a "
        "correlation, a generalized Pareto shape or a unit-free intercept. It does not say how uncertain the "
        "parameter is. "
        "A probability takes its change from the rest of its row, in proportion; of two that sum to 1 only "
        "the smaller is listed. The elasticity is the derivative times the parameter, over the figure."
    )
    return Section(title, blocks, method)


def causes(review: Review) -> Section:
    """The causes before and after a total above the value at risk."""
    title = "Causes before and after a tail loss"
    if isinstance(result := review.posterior, Missing):
        return Section(title, [absent(result)])
    assert not isinstance(review.capital, Missing)
    text = (
        f"The evidence is a total loss above the value at risk of "
        f"{significant(review.capital.levels[0].value_at_risk)}, which has probability "
        f"{significant(result.probability, 3)}. Causes are listed from the one that it moves most."
    )
    blocks: list[Block] = [Paragraph(text)]
    discrete, continuous = moved_most(result)
    for names, what in (
        (discrete, "probability of states"),
        (continuous, "mean and sd of continuous causes"),
    ):
        if shown := names[:_DRAWN_ROWS]:
            sizes = [1 if is_continuous(result, name) else len(result.causes[name]) for name in shown]
            height = _height(sum(1 if size == 2 and len(shown) > 6 else size for size in sizes))
            caption = f"The {what}, before and after a total loss above the value at risk."
            blocks.append(Picture([partial(plot_posterior, result, shown)], caption, height))
    blocks.append(cause_table(result, discrete + continuous))
    method = (
        "Bayes' rule, applied to the whole network by one backward sweep through the same transform. The "
        f"numerical error of each probability is estimated at {error_bound(result.error)} at most. This says "
        "which causes would explain such a loss, not what setting one would do."
    )
    return Section(title, blocks, method)


def _height(rows: int) -> float:
    return min(0.95 + 0.2 * rows, 8.4)
