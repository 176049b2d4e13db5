"""The other tests run as commands do. In a Python user's process, a recurring model gets its own program."""

import json
import os
import subprocess
import sys

import pytest

SCRIPT = """
import json, sys, jaxrisk
from jaxrisk.aggregation import recurs
model = jaxrisk.load_model(sys.argv[1])
chosen = jaxrisk.aggregate(model, levels=[0.999])
given = jaxrisk.aggregate(model, grid=chosen.grid)
chosen.value_at_risk(0.999), given.value_at_risk(0.999)
assert not recurs(chosen._source)
totals = chosen, given, jaxrisk.aggregate(model), jaxrisk.aggregate(model, grid=chosen.grid)
assert recurs(chosen._source)
print(json.dumps([[float(t.value_at_risk(0.999)), float(t.expected_shortfall(0.999))] for t in totals]))
"""


def test_a_lone_cell_meets_its_reference_on_a_chosen_and_a_given_grid(reference_file, reference_figures):
    name = "poisson_100_lognormal"
    settings = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    command = [sys.executable, "-W", "error", "-c", SCRIPT, reference_file(name)]
    found = json.loads(subprocess.run(command, env=settings, capture_output=True, check=True).stdout)
    (exact,) = (row for row in reference_figures[name]["levels"] if row["level"] == 0.999)
    assert found == [pytest.approx([exact["value_at_risk"], exact["expected_shortfall"]], rel=1e-6)] * 4
