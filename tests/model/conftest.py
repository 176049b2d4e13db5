import pytest

from jaxrisk.distributions import Exponential, LogNormal, Mixture, Poisson
from jaxrisk.model import Cause, Cell, Conditional, Portfolio


@pytest.fixture
def bank():
    """Names are out of alphabetical order, a child precedes its parent, and `when` is shuffled."""
    frequency = Conditional(
        ["economy", "controls"],
        {
            ("bad", "weak"): Poisson(4),
            "good": {"weak": Poisson(2), "strong": Poisson(1)},
            ("bad", "strong"): Poisson(3),
        },
    )
    cells = {
        "theft": Cell(frequency, LogNormal(mu=1.0, sigma=2.0)),
        "a.b c": Cell(Poisson(5), Mixture([0.5, 0.3, 0.2], [Exponential(1), Exponential(2), Exponential(3)])),
    }
    causes = {
        "controls": Cause(["strong", "weak"], parents=["economy"], when={"bad": [0.6, 0.4], "good": [1, 0]}),
        "economy": Cause(["good", "bad"], [0.9, 0.1]),
    }
    return Portfolio(cells, causes, period="quarter")
