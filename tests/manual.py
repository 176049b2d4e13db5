"""The manual's pages, taken apart into examples and links."""

import re
import shlex
from pathlib import Path

import typer

from tests.commands import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("models/*/*.md"))]
PROGRAM = typer.main.get_command(app)
_BLOCK = re.compile(r"^(<!-- not run: [^\n]+ -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(page, *languages):
    """The fenced blocks, but for those under a line `<!-- not run: the reason -->`."""
    found = _BLOCK.findall(page.read_text(encoding="utf-8"))
    return [text for skipped, language, text in found if language in languages and not skipped]


def prose(page):
    return _BLOCK.sub("", page.read_text(encoding="utf-8"))


def command_lines(text):
    """Each call of jaxrisk in a piece of shell, without what follows its arguments."""
    calls = re.findall(r"(?m)(?:^ *(?:\$ )?|&& )(?:\S*/|python -m )?(jaxrisk\b.*)", text.replace("\\\n", " "))
    return [re.split(r" (?:>|\||&&|#) ", call)[0] for call in calls]


def parse(line):
    """Read a command line as the program would, and do not run it. A mistake raises a usage error."""
    _, name, *arguments = shlex.split(line)
    command = PROGRAM.commands[name]
    if hasattr(command, "commands"):  # A group, such as `import`.
        name, *arguments = arguments
        command = command.commands[name]
    command.make_context(name, arguments)


def anchors(page):
    """The headings, as GitHub names them."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}
