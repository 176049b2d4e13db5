"""`jaxrisk capital`."""

from typing import Annotated

import typer

import jaxrisk
from jaxrisk.analysis.capital import METHODS
from jaxrisk.analysis.uncertainty.intervals import INTERVALS
from jaxrisk.cli.options import DEFAULT_LEVEL, DEFAULT_RTOL, AsJson, Do, Given, ModelFile, Rtol, parse_states
from jaxrisk.cli.progress import counting
from jaxrisk.cli.terminal import show
from jaxrisk.io import load_model
from jaxrisk.presentation.capital import capital_view
from jaxrisk.presentation.records import capital_record, strict_json

Levels = Annotated[
    list[float] | None,
    typer.Option(
        "--level",
        metavar="P",
        help=f"The level of the figures. It may be repeated.  [default: {DEFAULT_LEVEL}]",
    ),
]
Method = Annotated[str, typer.Option("--method", metavar="M", help=f"Choose one of {', '.join(METHODS)}.")]
Basis = Annotated[
    str,
    typer.Option(
        "--basis", metavar="B", help="Use the loss net of covers, the gross loss, or the ceded loss."
    ),
]
Allocation = Annotated[
    bool,
    typer.Option(
        "--allocation/--no-allocation", help="Show or skip the figures of each cell. Only fft has them."
    ),
]
Seed = Annotated[
    int | None,
    typer.Option(
        "--seed", metavar="N", help="The seed of a simulation, a bootstrap or a sampled copula.  [default: 0]"
    ),
]
Years = Annotated[
    float | None,  # So that 1e7 may be written.
    typer.Option(
        "--years",
        metavar="N",
        help="The periods that monte-carlo simulates.  [default: 1e6, or fewer if each has many losses]",
    ),
]
Interval = Annotated[
    str | None,
    typer.Option(
        "--interval",
        metavar="I",
        help=f"Confidence intervals from the error of the estimates: {', '.join(INTERVALS)}.  "
        "[default: delta, if the model has a covariance]",
    ),
]
Confidence = Annotated[
    float | None,
    typer.Option("--confidence", metavar="P", help="The confidence level of the intervals.  [default: 0.95]"),
]
Replicates = Annotated[
    int | None,
    typer.Option(
        "--replicates", metavar="N", help="The number of replicates in a bootstrap.  [default: 999]"
    ),
]


def capital(
    model: ModelFile,
    levels: Levels = None,
    given: Given = None,
    do: Do = None,
    rtol: Rtol = DEFAULT_RTOL,
    method: Method = "fft",
    allocation: Allocation = True,
    seed: Seed = None,
    years: Years = None,
    interval: Interval = None,
    confidence: Confidence = None,
    replicates: Replicates = None,
    basis: Basis = "net",
    as_json: AsJson = False,
) -> None:
    """Value at risk and expected shortfall, with their error.

    \b
    Example:
      jaxrisk capital bank.toml --level 0.99 --level 0.999
      jaxrisk capital bank.toml --given economy=recession --json
      jaxrisk capital bank.toml --method monte-carlo --years 1e6
      jaxrisk capital fitted.toml --interval bootstrap --confidence 0.9
    """
    portfolio = load_model(model)
    observed, imposed = parse_states(portfolio, given, "--given"), parse_states(portfolio, do, "--do")
    result = jaxrisk.capital(
        portfolio,
        levels or [DEFAULT_LEVEL],
        given=observed,
        do=imposed,
        rtol=rtol,
        method=method,
        allocation=allocation,
        seed=seed,
        years=years,
        progress=counting("Bootstrap" if interval == "bootstrap" else "Simulating"),
        interval=interval,
        confidence=confidence,
        replicates=replicates,
        basis=basis,
    )
    if as_json:
        print(strict_json({**capital_record(result), "given": observed, "do": imposed}))
    else:
        show(capital_view(result, observed, imposed))
