"""A regression and its diagnostics as plain data. Scripts depend on these keys: never rename one."""

from typing import Any

from jaxrisk.estimation.regression.examination import Examination
from jaxrisk.estimation.regression.families import LINKED
from jaxrisk.estimation.regression.part import RegressionPart
from jaxrisk.estimation.regression.result import Regression


def regression_record(fit: Regression, checks: Examination, robust: bool = False) -> dict[str, Any]:
    """What `jaxrisk regress --json` prints."""
    heading = ("likelihood", "exposure", "period", "status", "log_likelihood", "aic", "bic")
    record: dict[str, Any] = {name: getattr(fit, name) for name in heading} | {"robust": robust}
    record["threshold"] = None if fit.threshold is None else float(fit.threshold)
    record["single_losses"] = fit.data is not None and fit.data.has_single_losses
    record |= {name: _part(part, robust) for name, part in fit.parts.items()}
    notes = [*filter(None, [fit._scope]), *fit.notes]
    for name, tests in (checks.tests or {}).items():
        record[name]["likelihood_ratio_tests"] = {term: test._asdict() for term, test in tests.items()}
    if checks.tests is not None and (skipped := [name for name in fit.parts if name not in checks.tests]):
        notes.append(
            f"The likelihood-ratio tests of the {' and the '.join(skipped)} are skipped, since each is "
            "another slow fit to sums of lognormal losses. --all-tests makes them."
        )
    made = {name: found for name, found in checks._asdict().items() if found is not None and name != "tests"}
    return record | made | {"notes": notes}


def _part(part: RegressionPart, robust: bool) -> dict[str, Any]:
    usual, sandwich = part.estimates(), part.estimates(robust=True)
    chosen, names = sandwich if robust else usual, part.design.names
    record: dict[str, Any] = {
        "formula": part.design.formula,
        "family": part.family,
        "link": part.link if isinstance(part.link, str) else getattr(part.link, "__name__", "custom"),
        "linked": LINKED.get(part.family, "mean"),
        "levels": {name: list(levels) for name, levels in part.design.levels.items()},
        "coefficients": {name: usual[name].value for name in names},
        "standard_errors": {name: usual[name].standard_error for name in names},
        "robust_standard_errors": {name: sandwich[name].standard_error for name in names},
        "p_values": {name: chosen[name].p_value for name in names},
        "intervals": {name: [chosen[name].lower, chosen[name].upper] for name in names},
        "dispersion": None,
    }
    for name in part.parameter_names[len(names) :]:
        record[name] = usual[name].value
        record[f"{name}_standard_error"] = usual[name].standard_error
        record[f"{name}_robust_standard_error"] = sandwich[name].standard_error
        record[f"{name}_interval"] = [chosen[name].lower, chosen[name].upper]
    return record | {
        "log_likelihood": float(part.log_likelihood),
        "aic": part.aic,
        "bic": part.bic,
        "deviance": None if part.deviance is None else float(part.deviance),
        "observations": part.observations,
        "censored": part.censored or 0,
        "residual_degrees_of_freedom": part.observations - len(names),
        "steps": part.steps,
    }
