"""A cell's warnings must open for ever. Never write model_with_warnings.toml again."""

import tomllib
from pathlib import Path

import jaxrisk

FILE = Path(__file__).with_name("model_with_warnings.toml")


def test_nothing_in_the_file_is_lost(tmp_path):
    model = jaxrisk.load_model(FILE)
    assert model.cells["guess"]._warnings == ("it is a guess.",)
    jaxrisk.save_model(model, tmp_path / "again.toml")
    assert tomllib.loads((tmp_path / "again.toml").read_text()) == tomllib.loads(FILE.read_text())
