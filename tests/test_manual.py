"""The manual's examples run, its figures are real, and its links lead somewhere."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxrisk
from tests.manual import PAGES, PROGRAM, ROOT, anchors, blocks, command_lines, parse, prose
from tests.surface import commands_of

NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?")


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.relative_to(ROOT).as_posix())


@each(PAGES)
def test_links_and_anchors_exist(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@each(PAGES)
def test_command_lines_parse(page):
    for block in blocks(page, "sh", "text", "console"):
        for line in command_lines(block):
            parse(line)
    # Within a sentence a command is seldom whole, but its name and flags must exist.
    for name, rest in re.findall(r"`jaxrisk ([a-z]+)\b([^`]*)`", prose(page)):
        command = PROGRAM.commands[name]
        if hasattr(command, "commands") and rest.split():  # A group, such as `import`.
            command = command.commands[rest.split()[0]]
        flags = {flag for each in command.params for flag in each.opts + each.secondary_opts}
        assert set(re.findall(r"--[a-z-]+", rest)) <= {*flags, "--help"}, name + rest


def test_a_wrong_command_line_does_not_parse():
    (line,) = command_lines("$ jaxrisk capital bank.toml \\\n  --levels 0.99 > out.txt\n")
    with pytest.raises(Exception, match="--levels"):
        parse(line)


def test_the_command_line_page_has_every_option():
    """In the command's own section, or among the shared ones; `influence` borrows those of two others."""
    sections = dict(re.findall(r"(?ms)^## (.*?)$(.*?)(?=^## |\Z)", prose(ROOT / "docs" / "command-line.md")))
    sections["influence"] += sections["fit"] + sections["average"]
    for name, command in commands_of(PROGRAM).items():
        text = sections["Shared options"] + sections[name.split()[0]]
        for option in (each for each in command.params if each.param_type_name == "option"):
            flags = option.opts + option.secondary_opts
            assert any(re.search(rf"{flag}(?![a-z-])", text) for flag in flags), (name, flags)


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)", prose(ROOT / "README.md")))
    assert {page.name for page in ROOT.glob("docs/*.md")} <= listed


def test_the_python_page_has_every_public_name_and_no_other():
    rows = re.findall(r"(?m)^\| (.*?) \|", prose(ROOT / "docs" / "python.md"))
    assert {name for row in rows for name in re.findall(r"`(\w+)", row)} == set(jaxrisk.__all__)


@pytest.mark.slow
@each([page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, tmp_path, monkeypatch):
    """A page's blocks share their names. An expression whose comment is a number must have that value."""
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        for statement in ast.parse(block).body:
            comment = block.splitlines()[statement.end_lineno - 1][statement.end_col_offset :]
            shown = re.match(rf"{NUMBER.pattern}(?=$|, )", comment.lstrip(" #"))
            if shown and isinstance(statement, ast.Expr):
                value = eval(compile(ast.Expression(statement.value), page.name, "eval"), names)
                assert agrees(shown[0], float(value)), (ast.unparse(statement), value)
            else:
                exec(compile(ast.Module([statement], []), page.name, "exec"), names)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "reported"),
    [
        ("tutorial.md", ["<svg"]),
        ("whole-bank.md", ["Gross", "Contribution", "copula.correlations.", "covers.cyber.limit", "<svg"]),
    ],
    ids=["tutorial", "whole-bank"],
)
def test_the_tutorials_word_for_word(page, reported, tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "PYTHONIOENCODING": "utf-8", "PYTHONUNBUFFERED": "1"}
    environment["JAXRISK_CACHE_DIR"] = str(tmp_path / "cache")  # Each command loads what the last ones kept.
    for block in blocks(ROOT / "docs" / page, "console"):
        for step in re.split(r"(?m)^\$ ", block)[1:]:
            command, shown = re.split(r"(?<!\\)\n", step, maxsplit=1)
            result = subprocess.run(
                command, shell=True, cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8"
            )
            assert result.returncode == 0, result.stderr
            printed = (result.stdout + result.stderr).splitlines()
            for line in shown.splitlines():
                if line.strip("─. "):
                    assert any(same(line, other) for other in printed), "\n".join([line, "not in", *printed])
    report = (tmp_path / "report.html").read_text(encoding="utf-8").replace("<wbr>", "")
    assert [part for part in reported if part not in report] == []


def same(shown, printed):
    """Whether two lines have the same words, and the same figures."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    pairs = zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    return all(agrees(figure, float(other.replace(",", ""))) for figure, other in pairs)


def agrees(shown, value):
    """To the last digit shown, or the sixth. Errors below 1e-6 are partly round-off, which machines vary."""
    figure = float(shown.replace(",", ""))
    digits, _, exponent = shown.partition("e")
    last = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    return value == pytest.approx(figure, rel=1e-5, abs=max(last / 2, 1e-6))
