"""How a warning reaches the user."""

import threading
import warnings

import pytest

import jaxrisk
from jaxrisk.notices import Kind, collected, issues_notices, notify

MODEL = """
format = 1

[causes.controls]
states = ["good", "weak"]
probabilities = [0.8, 0.2]

[cells.fraud]
frequency = { parents = ["controls"], when.good = { family = "poisson", mean = 2.0 }, \
when.weak = { family = "poisson", mean = 6.0 } }
severity = { family = "exponential", mean = 1.0 }

[[covariance]]
paths = ["cells.fraud.severity.mean"]
standard_errors = [0.1]

[estimation]
caveats = ["Warning of the fit: few losses.", "Of the cell 'fraud': beyond the data.", "Only for intervals."]
"""
CALLS = {
    "capital": lambda model: jaxrisk.capital(model, interval="none"),
    "sensitivity": jaxrisk.sensitivity,
    "deconvolve": lambda model: jaxrisk.deconvolve(model, above=10.0),
    "stress": lambda model: jaxrisk.stress(model, 19.0),
    "calibrate": lambda model: jaxrisk.calibrate(
        model, ["cells.fraud.severity.mean"], statements=[jaxrisk.Statement(mean=3.0)]
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_function_repeats_the_warnings_of_the_fit_once_at_the_callers_line(name, tmp_path):
    (tmp_path / "model.toml").write_text(MODEL)
    model = jaxrisk.load_model(tmp_path / "model.toml")
    with warnings.catch_warnings(record=True, action="always") as caught:
        CALLS[name](model)
    found = [(each.category, str(each.message)) for each in caught if "dropped" not in str(each.message)]
    assert found == [
        (UserWarning, "From the model's fit: few losses."),
        (jaxrisk.AccuracyWarning, "Of the cell 'fraud': beyond the data."),
    ]
    assert {each.filename for each in caught} == {__file__}


def test_threads_collect_at_the_same_time_and_each_gets_its_own():
    both_inside, found = threading.Barrier(2, timeout=30), {}

    def work(name):
        with collected() as notices:
            both_inside.wait()
            notify(Kind.INPUT, name)
            both_inside.wait()
        found[name] = [notice.text for notice in notices]

    threads = [threading.Thread(target=work, args=(name,)) for name in "ab"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {"a": ["a"], "b": ["b"]}
    with pytest.warns(jaxrisk.AccuracyWarning, match="afterwards"):
        notify(Kind.ACCURACY, "afterwards")


def test_notices_are_issued_even_if_the_function_fails():
    @issues_notices
    def fail():
        notify(Kind.INPUT, "skipped a row")
        notify(Kind.INPUT, "skipped a row")
        raise jaxrisk.InputError("no rows")

    with pytest.warns(UserWarning) as caught, pytest.raises(jaxrisk.InputError):
        fail()
    assert [str(each.message) for each in caught] == ["skipped a row"]
