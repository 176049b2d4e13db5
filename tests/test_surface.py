"""What is released stays, and each command explains itself in any terminal."""

import shlex

import pytest
from typer.testing import CliRunner

from tests.commands import app
from tests.manual import command_lines, parse
from tests.surface import SURFACE, check_keys, surface

COMMANDS = {command.callback.__name__: command.callback for command in app.registered_commands}
COMMANDS |= {
    f"{group.name} {command.callback.__name__}": command.callback
    for group in app.registered_groups
    for command in group.typer_instance.registered_commands
}


def test_no_released_name_argument_or_flag_is_gone():
    assert sorted(set(SURFACE.read_text().splitlines()) - set(surface())) == []


def test_a_lost_json_key_is_noticed(monkeypatch):
    monkeypatch.delenv("JAXRISK_PIN_KEYS", raising=False)
    with pytest.raises(AssertionError, match="example NAME: text"):
        check_keys("example NAME", {"name": "bank", "new": 1})


@pytest.mark.parametrize("width", [50, 80])
@pytest.mark.parametrize("name", COMMANDS)
def test_help_fits_the_terminal_and_its_examples_can_be_pasted(name, width):
    command = COMMANDS[name]
    text = CliRunner().invoke(app, [*name.split(), "--help"], terminal_width=width).stdout
    assert [line for line in text.splitlines() if len(line) > width] == []
    assert "[[" not in text.partition("\n\n")[0]
    shown, written = (command_lines(each.partition("Example:")[2]) for each in (text, command.__doc__))
    assert shown and list(map(shlex.split, shown)) == list(map(shlex.split, written))
    for line in shown:
        parse(line)
