"""What users' scripts depend on, as lines of text. A pinned line may never go; new ones are welcome.

`python tests/surface.py` pins new names and flags in `surface.txt`. Tests that are run with
`JAXRISK_PIN_KEYS=1` pin new JSON keys in `json_keys.txt`. Neither removes a line.
"""

import dataclasses
import enum
import inspect
import os
import re
import sys
from pathlib import Path

import typer

import jaxrisk
from jaxrisk.cli import application

SURFACE = Path(__file__).with_name("surface.txt")
KEYS = Path(__file__).with_name("json_keys.txt")
# The keys under these are the user's names.
BY_NAME = {"causes", "original_causes", "priors", "cells", "scenarios", "examples", "tables", "covariates"}


def surface():
    """One line for each promise: a name, an argument, an attribute, a command or a flag."""
    return [*_python(), *_command_line()]


def check_keys(case, record):
    """Fail if a command's JSON lacks a key that is pinned for this case."""
    found = {f"{case}: {key}" for key in _keys(record, "")}
    if os.environ.get("JAXRISK_PIN_KEYS"):
        _pin(KEYS, found)
    pinned = {line for line in KEYS.read_text().splitlines() if line.startswith(f"{case}: ")}
    assert pinned, f"No keys are pinned for {case!r}."
    assert pinned <= found, f"Released keys are gone: {sorted(pinned - found)}"


def _keys(value, path):
    if isinstance(value, list):
        for entry in value:
            yield from _keys(entry, f"{path}[]")
    elif isinstance(value, dict):
        by_name = not BY_NAME.isdisjoint(path.removesuffix(".*").split(".")[-1:])
        for key, entry in value.items():
            # Under a cell or a scenario, the words are ours again.
            ours = key.isidentifier() and (not by_name or path.endswith(("cells.*", "scenarios.*")))
            inner = f"{path}.{key if ours else '*'}".lstrip(".")
            yield inner
            yield from _keys(entry, inner)


def _pin(file, lines):
    pinned = file.read_text().splitlines() if file.exists() else []
    file.write_text("".join(f"{line}\n" for line in sorted({*pinned, *lines})))


def _python():
    for name in jaxrisk.__all__:
        item = getattr(jaxrisk, name)
        yield from _callable(name, item)
        if inspect.isclass(item):
            yield from _members(name, item)
    for cls in _parts([getattr(jaxrisk, name) for name in jaxrisk.__all__]):
        yield from (f"<{cls.__name__}>.{field}" for field in _fields(cls) if not field.startswith("_"))


def _fields(cls):
    return (
        {field.name: field.type for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    )


def _parts(public):
    """The classes that have no public name, but whose fields are reached through a result."""
    known = list(public)
    for cls in filter(inspect.isclass, known):  # The list grows as it is read.
        types = " ".join(repr(kind) for name, kind in _fields(cls).items() if not name.startswith("_"))
        for module, name in re.findall(r"(jaxrisk[\w.]*\.)?(\w+)", types):
            part = getattr(sys.modules[module[:-1] or cls.__module__], name, None)
            if dataclasses.is_dataclass(part) and part not in known and name != "Design":  # It is opaque.
                known.append(part)
    return known[len(public) :]


def _members(name, cls):
    fields = _fields(cls)
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxrisk")]
    for member in sorted({*fields, *(member for base in ours for member in vars(base))}):
        if member.startswith("_"):
            continue
        value = getattr(cls, member, None)
        if member not in fields and inspect.isroutine(value) and callable(value):
            yield from _callable(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}"


def _callable(name, item):
    yield name
    try:
        arguments = [each for each in inspect.signature(item).parameters.values() if each.name != "self"]
    except ValueError:  # An exception that keeps the built-in constructor.
        return
    for position, argument in enumerate(arguments):
        if argument.name.startswith("_"):
            continue
        place = {argument.KEYWORD_ONLY: "", argument.VAR_POSITIONAL: "*", argument.VAR_KEYWORD: "**"}
        default = "" if argument.default is argument.empty else f"={_shown(argument.default)}"
        yield f"{name}({place.get(argument.kind, f'{position}: ')}{argument.name}{default})"


def commands_of(group):
    """Each command by its name, and those of a group such as `import` by both words."""
    found = dict(group.commands)
    for name, command in group.commands.items():
        found |= {f"{name} {inner}": each for inner, each in getattr(command, "commands", {}).items()}
    return found


def _command_line():
    program = typer.main.get_command(application())
    for name, command in [("", program), *sorted(commands_of(program).items())]:
        words = f"jaxrisk {name}".strip()
        yield words
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for position, argument in enumerate(arguments):
            yield f"{words} {position}: {argument.metavar}"
        for option in (each for each in command.params if each.param_type_name == "option"):
            value = (
                "" if option.is_flag else " (required)" if option.required else f"={_shown(option.default)}"
            )
            for flag in (*option.opts, *option.secondary_opts):
                yield f"{words} {flag}{value}{' ...' if option.multiple else ''}"


def _shown(default):
    text = repr(default.value if isinstance(default, enum.Enum) else default)
    return "..." if " at 0x" in text else text


if __name__ == "__main__":
    _pin(SURFACE, surface())
