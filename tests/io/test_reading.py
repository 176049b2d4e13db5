import codecs
import re
from pathlib import Path

import pytest

from jaxrisk.distributions import FAMILIES
from jaxrisk.errors import InputError
from jaxrisk.io import load_model
from jaxrisk.io.reading import file_fields, parse_model

MODEL = """format = 1

[causes.economy]
states = ["good", "récession"]
probabilities = [0.9, 0.1]

[causes.controls]
states = ["strong", "weak"]
parents = ["economy"]
when.good = [0.8, 0.2]
when."récession" = [0.5, 0.5]

[cells.fraud.frequency]
parents = ["controls"]
when.strong = { family = "poisson", mean = 2 }
when.weak = { family = "binomial", trials = 7, probability = 0.3 }

[cells.fraud.severity]
family = "mixture"
weights = [0.75, 0.25]
components = [{ family = "exponential", mean = 10 }, { family = "weibull", shape = 2, scale = 30 }]
"""
COUNTS, SIZES = "cells.fraud.frequency", "cells.fraud.severity"


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_a_file_saved_by_notepad_opens(mark, encoding, tmp_path):
    file = tmp_path / "model.toml"
    file.write_bytes(mark + MODEL.replace("\n", "\r\n").encode(encoding))
    assert load_model(file) == parse_model(MODEL)


def test_a_code_page_is_read_with_a_warning(tmp_path):
    file = tmp_path / "model.toml"
    file.write_bytes(MODEL.replace("\n", "\r\n").encode("windows-1252"))
    with pytest.warns(UserWarning, match="read as Windows-1252, and line 4 as .*récession"):
        assert load_model(file) == parse_model(MODEL)


@pytest.mark.parametrize(
    ("old", "new", "path", "words"),
    [
        ("format = 1", "", "format", "format = 1"),
        ("format = 1", "format = 2\nnovelty = 1", "format", "Upgrade jaxrisk"),
        ("format = 1", "format = true", "format", "format = 1"),
        ("[causes.economy]", "[cause.economy]", "cause", "Did you mean 'causes'"),
        ("[causes.economy]", "[causes]", "causes", "[causes.NAME]"),
        ("probabilities =", "probabilites =", "causes.economy.probabilites", "Did you mean 'probabilities'"),
        ("[0.9, 0.1]", "[0.9, 0.0999]", "causes.economy.probabilities", "sums to 0.9999"),
        ("[0.5, 0.5]", "[1.0]", 'causes.controls.when."récession"', "each of the 2 states"),
        ("when.good = [0.8, 0.2]", "", "causes.controls.when.good", "is missing"),
        ('["economy"]', '["economi"]', "causes.controls.parents", "Did you mean 'economy'"),
        ('["economy"]', '"economy"', "causes.controls.parents", '["economy"]'),
        ('["economy"]', '["controls"]', "causes.controls.parents", "cycle"),
        ("fraud.severity", "fraud.severty", "cells.fraud.severty", "Did you mean 'severity'"),
        ("fraud.severity", "theft.severity", SIZES, "is missing"),
        ("when.weak", "when.week", f"{COUNTS}.when.week", "Did you mean 'weak'"),
        ("when.weak", "when.weak.good", f"{COUNTS}.when.weak", "one state for each parent"),
        ('["controls"]', '["controls", "economy"]', f"{COUNTS}.when.strong.family", "one state for each"),
        ('parents = ["controls"]', "", f"{COUNTS}.parents", "is missing"),
        ('["controls"]', '["controls"]\nfamily = "poisson"', f"{COUNTS}.family", "each `when` entry"),
        ('"poisson"', '"Poison"', f"{COUNTS}.when.strong.family", "Did you mean 'poisson'"),
        ('"poisson"', '"exponential"', f"{COUNTS}.when.strong.family", "a severity, not a frequency"),
        ("mean = 2", "lambda = 2", f"{COUNTS}.when.strong.lambda", "mean"),
        ("mean = 2", "mean = nan", f"{COUNTS}.when.strong.mean", "is nan"),
        ("mean = 2", 'mean = "2"', f"{COUNTS}.when.strong.mean", "must be a number"),
        ("trials = 7", "trials = 7.5", f"{COUNTS}.when.weak.trials", "whole number"),
        ('family = "mixture"', "", f"{SIZES}.family", "lognormal"),
        ("shape = 2", "shape = -2", f"{SIZES}.components.1.shape", "above 0"),
        ("shape = 2, ", "", f"{SIZES}.components.1.shape", "needs shape, scale"),
        ("mean = 10", "mean = 10,000", "", "at line 21"),
        ('"mixture"', "\u201cmixture\u201d", "", "straight quotes"),
        ("format = 1", "\u00a0format = 1", "", "no-break"),
        ("format = 1", "```toml\nformat = 1", "", "backticks"),
        ("format = 1", "date,amount", "", "jaxrisk fit"),
        ("[causes.controls]", "[causes.economy]", "", "once"),
    ],
)
def test_a_mistake_gets_its_file_path_and_remedy(old, new, path, words, tmp_path):
    file = tmp_path / "model.toml"
    file.write_text(MODEL.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=re.escape(words)) as caught:
        load_model(file)
    assert caught.value.path == path
    assert str(caught.value).startswith(f"{file}: {path}")


@pytest.mark.parametrize(
    "wrong", ["true", '"x"', "[]", "[[1]]", '["x"]', "{}", "{ a = 1 }", "-1", "2026-01-01"]
)
def test_a_value_of_the_wrong_type_anywhere_is_bad_input(wrong):
    values = list(re.finditer(r'(?<== )(\[[^{\n]*\]|"\w+"|[\d.]+)|\{.*?\}|\[\{.*\}\]', MODEL))
    values += re.finditer(r'(?<== )("\w+"|[\d.]+)', MODEL)
    for value in values:
        with pytest.raises(InputError):
            parse_model(MODEL[: value.start()] + wrong + MODEL[value.end() :])


def test_what_is_not_a_model_file_is_named(tmp_path):
    (tmp_path / "bank.toml.txt").write_text(MODEL, encoding="utf-8")
    (tmp_path / "book.xlsx").write_bytes(b"PK\x03\x04\x00\x00\x81")
    for name, words in [
        ("bank.toml", "mean 'bank.toml.txt'"),
        ("book.xlsx", "not a text file"),
        ("", "folder"),
    ]:
        with pytest.raises(InputError, match=words):
            load_model(tmp_path / name)


def test_the_page_on_model_files_is_true():
    text = ""
    page = (Path(__file__).parents[2] / "docs" / "model-file.md").read_text(encoding="utf-8")
    for block in re.findall(r"```toml\n(.*?)```", page, re.DOTALL):
        text = block if block.startswith("format") else f"{text}\n{block}"  # Each adds to the model so far.
        parse_model(text)
    for name, family in FAMILIES.items():
        row = next(line for line in page.splitlines() if line.startswith(f"| `{name}` |"))
        assert all(f"`{field.name}`" in row for field in file_fields(family))
