"""The reports of `fit`, `regress` and `average`: what each command prints, with its plots and its method."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxrisk.estimation.averaging.result import Average, CellAverages
from jaxrisk.estimation.regression.result import Regression
from jaxrisk.estimation.severity.results import LossFit
from jaxrisk.plots.averaging import draw_comparison, draw_inclusion
from jaxrisk.plots.regression import observed_columns, plot_autocorrelation, plot_fitted, plot_qq
from jaxrisk.plots.severity import draw_counts, plot_mean_excess, plot_severity_qq, plot_tail
from jaxrisk.presentation import averages, loss_fits, regression
from jaxrisk.presentation.blocks import Heading, Notes, Table
from jaxrisk.presentation.numbers import significant
from jaxrisk.reporting.document import Block, Document, Paragraph, Picture, Section, counted
from jaxrisk.reporting.origin import Origin
from jaxrisk.reporting.provenance import record_sections


def fit_document(result: LossFit, origin: Origin) -> Document:
    """The chosen fits, then each cell's ranking, estimates and plots."""
    period = f"Losses a {result.window.period}" if result.window else None
    rows = [
        (
            name,
            (f"spliced {cell.severity.body}" if cell.severity.body else cell.severity.family),
            f"{cell.losses:,}",
            f"{cell.severity.kolmogorov_smirnov:.4f}",
            f"{cell.severity.anderson_darling:,.2f}",
            *([significant(cell.frequency.parameters["mean"], 4)] if cell.frequency else []),
        )
        for name, cell in result.cells.items()
    ]
    summary = Table(("Cell", "Severity", "Losses", "KS", "AD", *filter(None, [period])), rows, names=2)
    method = (
        "Each family is fitted by maximum likelihood, conditional on a loss reaching its threshold and "
        "allowing for censoring; the model takes the one with the lowest AIC. Standard errors come from the "
        "observed information. KS (Kolmogorov-Smirnov) and AD (Anderson-Darling) are distances between the "
        "losses and the fit, AD with more weight on the tails; they have no p-values, since the parameters "
        "come from the same losses. In the plots the data's law is the product-limit estimate."
    )
    sections = [Section("Summary", [*map(Paragraph, loss_fits.scope(result)), summary], method)]
    for name, cell in result.cells.items():
        # A section's heading names the cell, so the plots' titles need not.
        alone = dataclasses.replace(result, cells={"all": cell})
        first = [partial(plot, alone) for plot in (plot_severity_qq, plot_tail)]
        second = [
            partial(plot, alone) for plot in (plot_mean_excess, draw_counts)[: 1 + bool(cell.frequency)]
        ]
        counts = (
            ", and the losses recorded in each period beside the fitted mean of a whole one"
            if cell.frequency
            else ""
        )
        blocks: list[Block] = [
            *loss_fits.fit_view(alone)[1:],
            Picture(first, "The losses against the fit's quantiles, and the tail with the leading fits."),
            Picture(second, f"The mean excess over each amount{counts}.", 2.6),
        ]
        sections.append(Section("The fit" if list(result.cells) == ["all"] else f"Cell {name}", blocks))
    losses = sum(cell.losses for cell in result.cells.values())
    subtitle = f"{_files(origin)}{losses:,} losses in {counted(len(result.cells), 'cell')}."
    sections += record_sections(origin, result.model)
    return Document("Loss fit report", subtitle, sections, [*origin.warnings, *result.warnings])


def regression_document(fit: Regression, record: Mapping[str, Any], origin: Origin) -> Document:
    """Each part's estimates and tests, the residuals and the backtest, from `regression_record`."""
    errors = "the sandwich (HC0) errors" if record["robust"] else "the Hessian's errors"
    rows = [
        (name, part["formula"], part["family"], part["link"], f"{part['observations']:,}")
        for name, part in ((name, record[name]) for name in fit.parts)
    ]
    figures = ", ".join(
        f"{label} {record[key]:,.3f}"
        for key, label in (("log_likelihood", "Log-likelihood"), ("aic", "AIC"), ("bic", "BIC"))
    )
    method = (
        "Maximum likelihood. Standard errors come from the Hessian, and robust ones from the sandwich "
        f"estimate. P-values and intervals are Wald's, with {errors}. A likelihood-ratio test refits the "
        "model without the term."
    )
    if "severity" in record:
        method += f" The severity's link acts on the {record['severity']['linked']} of one loss."
    table = Table(("Part", "Formula", "Family", "Link", "Rows"), rows, names=4)
    sections = [
        Section(
            "Summary",
            [table, Paragraph(f"{figures}. Status: {record['status']}. {fit._scope or ''}".strip())],
            method,
        )
    ]
    for name in fit.parts:
        heading, *blocks = regression.part_view(record, name)
        assert isinstance(heading, Heading)
        sections.append(Section(heading.text, [Notes([heading.detail]), *blocks]))
    sections.append(_residuals(fit, record))
    if "backtest" in record:
        method = "The last rows are forecast by a regression that was fitted without them."
        sections.append(Section("Backtest", regression.backtest_view(record["backtest"]), method))
    periods = f", each a {fit.period}" if fit.period else ""
    observations = max(record[name]["observations"] for name in fit.parts)
    if record["single_losses"] and fit.data.owner is not None:
        observations = len(fit.fitted().dropna(how="all"))
    subtitle = f"{_files(origin)}{counted(observations, 'row')}{periods}."
    doubts = [*origin.warnings, *record["notes"], *regression.remarks(record)]
    return Document("Regression report", subtitle, [*sections, *record_sections(origin, None)], doubts)


def _residuals(fit: Regression, record: Mapping[str, Any]) -> Section:
    if "residuals" not in record:
        reason = (
            "The fit was loaded without its data." if fit.data is None else "Diagnostics were turned off."
        )
        return Section("Residuals", [Paragraph(reason, "absent", "Not computed.")])
    blocks: list[Block] = [*regression.residuals_view(record)]
    for of in observed_columns(fit):
        pair = [partial(plot, fit, of) for plot in (plot_qq, plot_autocorrelation)]
        blocks.append(Picture([partial(plot_fitted, fit, of)], f"The {of}s, actual and expected.", 2.4))
        blocks.append(Picture(pair, f"The quantile residuals of the {of}s, with pointwise 95% bands.", 2.6))
    method = (
        "A quantile residual is the normal score of a row's place in its fitted distribution, so in a sound "
        "fit the residuals are independent and standard normal. A count's is drawn within the jump of its "
        "cdf, with seed 0. Autocorrelation means something only if the rows are in order of time."
    )
    return Section("Residuals", blocks, method)


def average_document(result: Average | CellAverages, origin: Origin) -> Document:
    """The sections of each cell in turn."""
    cells, sections = averages.located(result, in_file=bool(origin.files)), []
    for name, found in cells.items():
        own = _average_sections(*found)
        sections += (
            own if name is None else [dataclasses.replace(s, title=f"{name}: {s.title.lower()}") for s in own]
        )
    if isinstance(result, Average):
        about = averages.scope(result).splitlines()[0]
        model = result.mixture if len(result.families) > 1 else result.model
    else:
        about, model = f"An average for each of {counted(len(cells), 'cell')}.", result.model
    sections += record_sections(origin, model)
    return Document("Model averaging report", _files(origin) + about, sections, origin.warnings)


def _average_sections(result: Average, lines: list[int], amounts: np.ndarray | None) -> list[Section]:
    """The ways to use the external losses, the estimates, and the weight of each external loss."""
    parts = averages.average_parts(result, lines, amounts)
    _, *settings = averages.scope(result).splitlines()
    summary: list[Block] = [*map(Paragraph, settings), *parts["comparison"]]
    if result.comparison:
        caption = "The figure under each way to use the external losses."
        summary.append(Picture([partial(draw_comparison, result, averages.ALTERNATIVES)], caption, 1.6))
    search = "sampled by Markov chains" if result.method == "sample" else "enumerated"
    weights = (
        "how well it explains all the losses, those left out by a background severity"
        if result.weights == "relevance"
        else "its own likelihood, which depends on the currency unit"
    )
    method = (
        "A severity is fitted by maximum likelihood to the internal losses with each subset of the external "
        f"ones. The subsets were {search}, and each is weighed by its prior and by {weights}. The averaged "
        "parameters are the weighted mean of the fits; in the mixture, one fit is drawn for each period."
    )
    variances = (
        "The variance within is the weighted mean of the fits' own variances, and the variance between is "
        "that of the fits about their average. The standard error is the root of their sum."
    )
    external: list[Block] = [Paragraph("There are none, so this is the internal fit alone.", "absent")]
    if result.external_losses:
        caption = "The weight with which each external loss is taken in."
        external = [Picture([partial(draw_inclusion, result, amounts)], caption, 2.4), *parts["external"]]
    inclusion = "A loss's inclusion is the sum of the probabilities of the subsets that hold it."
    return [
        Section("Summary", [*summary, *parts["notes"]], method),
        Section("Parameters", parts["parameters"], variances),
        Section("External losses", external, inclusion if result.external_losses else ""),
    ]


def _files(origin: Origin) -> str:
    return f"{' and '.join(name for name, _ in origin.files)}: " if origin.files else ""
