import jax
import pytest

from jaxrisk.distributions import Exponential, Poisson
from jaxrisk.errors import InputError
from jaxrisk.model import Cause, Cell, Conditional, Portfolio, as_portfolio, check_states

CELL = Cell(Poisson(1), Exponential(1))
COIN = Cause(["heads", "tails"], [0.5, 0.5])


def child_of(parent):
    return Cause(["heads", "tails"], parents=[parent], when={"heads": [1, 0], "tails": [0, 1]})


def with_counts(parent, *states):
    frequency = Conditional([parent], {state: Poisson(1) for state in states})
    return Portfolio({"x": Cell(frequency, Exponential(1))}, {"coin": COIN})


@pytest.mark.smoke
def test_names_and_order_survive_jit(bank):
    copy = jax.jit(lambda model: model)(bank)
    assert copy == bank
    assert list(copy.cells) == ["theft", "a.b c"]
    assert copy.period == "quarter"


def test_when_is_held_in_the_order_of_states(bank):
    when = bank.cells["theft"].frequency.when
    assert list(when) == [("good", "strong"), ("good", "weak"), ("bad", "strong"), ("bad", "weak")]
    assert [entry.mean for entry in when.values()] == [1, 2, 3, 4]
    assert list(bank.causes["controls"].when) == [("good",), ("bad",)]


def test_a_cell_is_the_portfolio_of_one_cell():
    assert as_portfolio(CELL) == Portfolio({"all": CELL})


def test_a_long_chain_may_be_given_backwards():
    causes = {f"c{i}": child_of(f"c{i - 1}") for i in range(1500, 0, -1)} | {"c0": COIN}
    assert list(Portfolio({"x": CELL}, causes).causes) == list(causes)


@pytest.mark.parametrize(
    ("build", "path", "words"),
    [
        (lambda: Cause(["a", "b", "c"], [0.3333] * 3), "probabilities", "sums to 0.9999"),
        (lambda: Cause(["a", "b"], [0.2, 0.3, 0.4]), "probabilities", "each of the 2 states"),
        (lambda: Cause(["a", "b"], [float("nan"), 1]), "probabilities", "is nan"),
        (lambda: Cause(["a", "a"], [0.5, 0.5]), "states", "twice"),
        (lambda: Cause("ab", [0.5, 0.5]), "states", "list of names"),
        (lambda: Cause([0, 1], [0.5, 0.5]), "states", "text"),
        (lambda: Cause([], []), "states", "empty"),
        (lambda: Cause(["a"]), "probabilities", "missing"),
        (lambda: Cause(["a"], when={"x": [1]}), "parents", "missing"),
        (lambda: Cause(["a"], parents=["p"]), "when", "each state of 'p'"),
        (lambda: Cause(["a"], [1], parents=["p"]), "probabilities", "without parents"),
        (lambda: Cause(["a"], parents=["p", "q"], when={"x": [1]}), "when.x", "each state of 'q'"),
        (lambda: Cause(["a"], parents=["p"], when={("x", "y"): [1]}), "when.x.y", "more states"),
        (lambda: Cause(["a"], parents=["p"], when={("x",): [1], "x": [1]}), "when.x", "twice"),
        (lambda: Conditional([], {}), "parents", "empty"),
        (lambda: Conditional(["p"], {"x": 3}), "when.x", "distribution"),
        (lambda: Cell(Exponential(1), Poisson(1)), "frequency", "which is a severity"),
        (lambda: Cell(Poisson(1), Conditional(["p"], {"x": Poisson(1)})), "severity.when.x", "a frequency"),
        (lambda: Portfolio({}), "cells", "empty"),
        (lambda: Portfolio([CELL]), "cells", "map each name"),
        (lambda: Portfolio({"x": COIN}), "cells.x", "must be a Cell"),
        (lambda: Portfolio({"x": CELL}, period=1), "period", "year"),
        (lambda: with_counts("coim", "heads"), "cells.x.frequency.parents", "Did you mean 'coin'"),
        (lambda: with_counts("coin", "heads"), "cells.x.frequency.when.tails", "when coin is tails"),
        (lambda: with_counts("coin", "heads", "tail"), "cells.x.frequency.when.tail", "mean 'tails'"),
        (lambda: Portfolio({"x": CELL}, {"a": child_of("a")}), "causes.a.parents", "a -> a"),
        (
            lambda: Portfolio({"x": CELL}, {"a": child_of("b"), "b": child_of("a")}),
            "causes.b.parents",
            "cycle",
        ),
        (lambda: as_portfolio("bank.toml"), "model", "load_model"),
        (lambda: as_portfolio(with_counts("coin", "heads", "tails").cells["x"]), "model", "Portfolio"),
    ],
)
def test_a_mistake_is_named_with_its_path(build, path, words):
    with pytest.raises(InputError, match=words) as caught:
        build()
    assert caught.value.path == path


def test_states_are_checked_against_the_causes(bank):
    assert check_states(bank, None, "given") == {}
    assert list(check_states(bank, {"economy": "bad", "controls": "weak"}, "do")) == ["controls", "economy"]
    for states, words in [
        ({"econmy": "bad"}, "Did you mean 'economy'"),
        ({"economy": "Bad"}, "Did you mean 'bad'"),
        ("economy=bad", "must map"),
    ]:
        with pytest.raises(InputError, match=f"^given: .*{words}"):
            check_states(bank, states, "given")
