"""`jaxrisk report`, and the `--report` flag of other commands."""

import dataclasses
import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated

from jaxrisk.analysis.review import Missing, review
from jaxrisk.cli.capital import Basis, Confidence, Interval, Levels, Replicates
from jaxrisk.cli.destinations import check_outputs
from jaxrisk.cli.options import (
    DEFAULT_LEVEL,
    DEFAULT_RTOL,
    AsJson,
    Do,
    Given,
    ModelFile,
    Rtol,
    Text,
    described,
    parse_states,
)
from jaxrisk.cli.output import tell
from jaxrisk.cli.progress import stage
from jaxrisk.cli.terminal import show
from jaxrisk.errors import NumericalError
from jaxrisk.files import writes_files
from jaxrisk.io.text import read_text
from jaxrisk.notices import notices_so_far
from jaxrisk.presentation.capital import capital_view
from jaxrisk.presentation.records import capital_record, strict_json
from jaxrisk.reporting.cross_check import cross_check
from jaxrisk.reporting.document import Document
from jaxrisk.reporting.model_page import review_warnings
from jaxrisk.reporting.origin import Origin, fingerprints
from jaxrisk.reporting.report import read_model, write_page, write_review

ReportFile = Annotated[Text, described("--report", "FILE", "Write the diagnostics as one HTML file.")]
_YEARS_HELP = "The periods to simulate.  [default: 1e6, or fewer if each has many losses]"


def report(
    model: ModelFile,
    output: Annotated[str, described("--output", "FILE", "The HTML file to write.")],
    levels: Levels = None,
    given: Given = None,
    do: Do = None,
    rtol: Rtol = DEFAULT_RTOL,
    seed: Annotated[
        int, described("--seed", "N", "The seed of the check by simulation, and of a bootstrap.")
    ] = 0,
    years: Annotated[float | None, described("--years", "N", _YEARS_HELP)] = None,
    interval: Interval = None,
    confidence: Confidence = None,
    replicates: Replicates = None,
    basis: Basis = "net",
    as_json: AsJson = False,
) -> None:
    """One HTML file for a validator: the capital, its drivers and its checks.

    Of several levels, the first is the one that is examined.

    \b
    Example:
      jaxrisk report bank.toml --output bank.html
      jaxrisk report bank.toml --output recession.html --do economy=recession
    """
    check_outputs([model], output=output)
    portfolio, origin = read_model(model)
    observed, imposed = parse_states(portfolio, given, "--given"), parse_states(portfolio, do, "--do")
    found = review(
        portfolio,
        levels or [DEFAULT_LEVEL],
        given=observed,
        do=imposed,
        rtol=rtol,
        seed=seed,
        years=years,
        interval=interval,
        confidence=confidence,
        replicates=replicates,
        basis=basis,
        progress=stage,
    )
    write_review(
        found,
        dataclasses.replace(
            origin, command=_command(), warnings=[notice.text for notice in notices_so_far()]
        ),
        output,
    )
    tell(f"Wrote the report to {output}")
    if isinstance(found.capital, Missing):
        raise NumericalError(f"the report has no capital figure: {found.capital.reason}")
    if as_json:
        extra = {
            "output": output,
            "cross_check": cross_check(found),
            "warnings": list(review_warnings(found)),
        }
        print(strict_json({**capital_record(found.capital), "given": observed, "do": imposed, **extra}))
    else:
        levels_alone = tuple(figures._replaced(cells=None) for figures in found.capital.levels)
        show(capital_view(found.capital._replaced(levels=levels_alone), observed, imposed))
        print(f"\nCheck by simulation: {cross_check(found) or 'not made'}.")


def write_report(
    file: str, inputs: Sequence[str | None], output: str | None, compose: Callable[[Origin], Document]
) -> None:
    """Write a command's `--report`, with the hashes of its files and the warnings that it has given."""
    if not writes_files.get():
        return
    written = fingerprints(filter(None, [output]))
    origin = Origin(
        files=fingerprints(filter(None, inputs)),
        written=written,
        text=read_text(Path(output).expanduser()) if output and written else None,
        command=_command(),
        warnings=[notice.text for notice in notices_so_far()],
    )
    write_page(lambda: compose(origin), file)
    tell(f"Wrote the report to {file}")


def _command() -> str:
    return shlex.join(["jaxrisk", *sys.argv[1:]])
