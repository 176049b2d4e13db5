"""Whatever a TOML file holds, its reader gives an answer or an `InputError` that names the file."""

import contextlib
import copy
import datetime
import math
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import tomli_w
from hypothesis import example, given
from hypothesis import strategies as st

from jaxrisk import InputError, load_fit, load_model, load_statements, save_fit
from jaxrisk.analysis.calibration.statements import checked
from jaxrisk.estimation.regression.formula import lay_out, parse_formula
from jaxrisk.io.reading import parse_model
from jaxrisk.io.writing import format_model
from tests.fuzzing import damaged, examples

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

FORMATS = Path(__file__).parents[1] / "formats"
# This model has no truncation or splice, whose checks would compile for each mutant.
MODEL, FIT, STATEMENTS = (
    (FORMATS / f"{name}.toml").read_bytes() for name in ("model_with_covariance", "fit", "statements")
)
PORTFOLIO = parse_model(MODEL.decode())
ROWS = pd.DataFrame({"unemployment": [6.0, 8.0], "volatility": [20.0, 30.0], "regime": ["calm", "tense"]})
PIECES = [piece.encode() for piece in ("", *"[]{}=.,\"'#\n\r\\-e0\0\ufeff\u201c", "[[", "nan", "9" * 400)]
ODD = [
    *(0, 1, -1, 2, 0.5, -0.0, 1e-320, 1e-200, 1e200, 1.7e308, math.inf, -math.inf, math.nan, 2**63, 10**30),
    *(10**400, True, "", " ", "1", "a\nb", datetime.date(2024, 1, 31), datetime.time(9), [], {}),
    *([[]], [{}], [[1], [1, 2]], [1, "x"], [{"a": 1, "b": [2]}], {"": {}}),
]


def places(value):
    """Each entry of a document, as its holder and its key."""
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@st.composite
def mutants(draw, content):
    """Valid TOML in which a few entries are dropped, renamed, moved, or given odd values."""
    document, chance = tomllib.loads(content.decode()), draw(st.randoms(use_true_random=True))
    for _ in range(draw(st.integers(1, 3))):
        if not (found := list(places(document))):
            break
        # A section is chosen first, or the short ones would seldom be hit.
        section = chance.choice(list(document.values()))
        within = list(places(section)) if isinstance(section, dict | list) else []
        (holder, key), (other, other_key) = chance.choice(within or found), chance.choice(found)
        value = copy.deepcopy(chance.choice([*[chance.choice(ODD)] * 3, other[other_key], str(other_key)]))
        action = chance.choice(["set", "set", "set", "drop", "add", "rename", "wrap"])
        if action == "set":
            holder[key] = value
        elif action == "drop":
            del holder[key]
        elif action == "wrap":
            holder[key] = chance.choice([[holder[key]], {str(other_key): holder[key]}])
        elif isinstance(holder, list):
            holder.append(value if action == "add" else copy.deepcopy(holder[key]))
        else:
            holder[str(other_key)] = value if action == "add" else holder.pop(key)
    return tomli_w.dumps(document).encode()


def variants(content):
    return mutants(content) | mutants(content).map(bytes) | damaged(content, PIECES)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file.toml"


def opened(load, file, content):
    file.write_bytes(content)
    try:
        return load(file)
    except InputError as error:
        message = str(error)
    assert message.startswith(f"{file}: ") and len(message) < 3000
    return None


@examples(200)
@given(variants(MODEL))
@example(b"format = 0x" + b"f" * 5000)
@example(b"format = 1\n" + b"period" + b".a" * 990 + b" = 1\n[cells]")
@example(b'"at line 99" = 1\n["at line 99"]')
@example(MODEL.replace(b"[0.25, 0.125]", b"[1e200, 1e200]"))
@example(MODEL.replace(b"-0.5", b"1.7e308"))
def test_a_model_opens_and_survives_saving_or_is_refused(file, content):
    if (model := opened(load_model, file, content)) is not None:
        again = parse_model(format_model(model))
        assert again == model and again.covariance == model.covariance


@examples(80)
@given(variants(FIT))
@example(FIT.replace(b"deviance = 38.99826573582137", b"deviance = " + b"9" * 400))
@example(FIT.replace(b"[41.0,", b"[0.0,"))
@example(FIT.replace(b"4970.62", b"-4970.62"))
def test_a_fit_opens_and_can_be_used_or_is_refused(file, content):
    if (fit := opened(load_fit, file, content)) is not None:
        save_fit(fit, file)
        for part in fit.parts.values():
            with contextlib.suppress(InputError):
                assert part.design.matrix(ROWS).shape == (2, len(part.coefficients))


@examples(150)
@given(variants(STATEMENTS))
@example(b'[[statements]]\nmean = 1\ngiven = "weak"')
def test_statements_open_and_meet_a_model_or_are_refused(file, content):
    if (statements := opened(load_statements, file, content)) is not None:
        assert all(map(str, statements))
        with contextlib.suppress(InputError):
            assert len(checked(statements, PORTFOLIO, None, None)) == len(statements)


WORDS = [*"abc()+-*:/^~|.,012[]{}`'\"% ", "log(a)", "C(b)", "poly(a, 2)", "lag(a)", "I(", "%in%", "2.5", "99"]


@examples(150)
@given(st.lists(st.sampled_from(WORDS) | st.sampled_from(["a", "b", "+", "*", ":"]), max_size=9).map("".join))
@example("(a + b + c)^99")
@example("a^(b - b)")
@example("(a - a)/b")
def test_a_formula_has_columns_or_is_refused(text):
    with contextlib.suppress(InputError):
        assert lay_out(parse_formula(text), {"C(b)": ("low", "high")})
