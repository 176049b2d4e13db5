"""Results as HTML reports, as data frames and in notebooks. Jinja2 is imported on first use."""

from jaxrisk.reporting import frames
from jaxrisk.tables.tabular import Tabular, html_of

__all__ = ["frames"]


@html_of.register
def _in_notebook(result: Tabular) -> str | None:
    from jaxrisk.reporting.notebook import notebook_html

    return notebook_html(result)
