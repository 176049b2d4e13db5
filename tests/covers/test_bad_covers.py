import jax
import numpy as np
import pytest

import jaxrisk
from jaxrisk import InputError
from jaxrisk.io.reading import parse_model
from jaxrisk.model import is_valid

CELL = """format = 1
[cells.fire]
frequency = { family = "poisson", mean = 3 }
severity = { family = "exponential", mean = 10 }
"""


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('cells = ["fires"]', r"covers\.a\.cells: there is no cell 'fires'.*fire"),
        ('cells = "fire"', r"covers\.a\.cells: must be a list"),
        ('cells = ["fire", "fire"]', r"covers\.a\.cells: names 'fire' twice"),
        ("deductible = -1", r"covers\.a\.deductible: must be"),
        ("share = 80", r"covers\.a\.share: must be a share"),
        ("limits = 5", r"covers\.a.*limit"),
        (
            "limit = 5\nreinstatements = 1\naggregate_limit = 9",
            r"covers\.a\.reinstatements: cannot be given together",
        ),
        ("reinstatements = 1", r"covers\.a\.reinstatements: needs a limit"),
        (
            "limit = 9\n[covers.b]\ndeductible = 8\nshare = 0.5",
            r"covers\.b: overlaps a: .* 1\.5 times .* above 8",
        ),
        ("aggregate_limit = 9\n[covers.b]\naggregate_deductible = 8", r"covers\.b: overlaps a"),
    ],
)
def test_a_bad_cover_is_refused_with_its_path(text, message):
    with pytest.raises(InputError, match=message):
        parse_model(f"{CELL}[covers.a]\n{text}")


def test_covers_may_meet_and_are_checked_again_when_a_term_moves():
    parse_model(f"{CELL}[covers.a]\naggregate_limit = 9\n[covers.b]\naggregate_deductible = 9")
    model = parse_model(f"{CELL}[covers.a]\ndeductible = 0.1\nlimit = 0.2\n[covers.b]\ndeductible = 0.3")
    with pytest.raises(InputError, match="overlaps"):
        jaxrisk.with_parameters(model, {"covers.a.limit": 0.25})
    valid = jax.vmap(lambda limit: is_valid(jaxrisk.with_parameters(model, {"covers.a.limit": limit})))
    assert valid(np.array([0.1, 0.25])).tolist() == [True, False]


def test_what_the_engine_cannot_do_is_refused_by_name():
    with pytest.raises(InputError, match="basis: is ceded, but the model has no covers"):
        jaxrisk.capital(parse_model(CELL), basis="ceded")
    with pytest.raises(InputError, match="basis: there is no basis 'nett'"):
        jaxrisk.capital(parse_model(CELL), basis="nett")
    stop_loss = f"{CELL}[covers.a]\naggregate_deductible = 9\nshare = 0.5\n"
    with pytest.raises(InputError, match="panjer cannot apply the aggregate terms of 'a'"):
        jaxrisk.capital(parse_model(stop_loss), method="panjer")
    with pytest.raises(InputError, match=r"covers\.a: another cover pays part.*monte-carlo"):
        jaxrisk.capital(parse_model(f"{stop_loss}[covers.b]\nlimit = 4\nshare = 0.5"))
