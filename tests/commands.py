"""The command line with all of its commands."""

from jaxrisk.cli import application

app = application()
