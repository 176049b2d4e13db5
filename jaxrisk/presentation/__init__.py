"""Results as text for people and as JSON for programs."""

from jaxrisk.presentation.capital import capital_report
from jaxrisk.presentation.records import capital_record, sensitivity_record, strict_json
from jaxrisk.presentation.sensitivity import examples_report, sensitivity_report

__all__ = [
    "capital_record",
    "capital_report",
    "examples_report",
    "sensitivity_record",
    "sensitivity_report",
    "strict_json",
]
