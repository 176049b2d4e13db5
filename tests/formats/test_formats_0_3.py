"""The tables and families that 0.3.0 added must open for ever. Never write model_0_3.toml again."""

import tomllib
from pathlib import Path

import jaxrisk

FILE = Path(__file__).with_name("model_0_3.toml")


def test_nothing_in_the_file_is_lost(tmp_path):
    jaxrisk.save_model(jaxrisk.load_model(FILE), tmp_path / "again.toml")
    assert tomllib.loads((tmp_path / "again.toml").read_text()) == tomllib.loads(FILE.read_text())


def test_its_keys_keep_their_meaning():
    model = jaxrisk.load_model(FILE)
    assert model.covers["tower"] == jaxrisk.Cover(
        ["pert"], deductible=2, limit=5, reinstatements=1, share=0.5
    )
    assert model.cells["pert"].severity == jaxrisk.Pert(low=1, mode=3, high=11)
    assert model.cells["g_and_h"].severity.base == jaxrisk.GAndH(location=3, scale=2, g=0.7, h=0.15)
    values = jaxrisk.parameters(model)
    assert values["copula.correlations.uniform.pert"] == -0.2
    assert (values["copula.degrees_of_freedom"], model.copula.seed) == (5, 7)
    assert values["covers.stop_loss.aggregate_limit"] == 40
