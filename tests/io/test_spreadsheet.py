"""CSV files in which names stay text and numbers stay numbers."""

import numpy as np
import pandas as pd
import pytest

import jaxrisk
from jaxrisk.io.spreadsheet import write_csv

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", "\r=1", "  =1"]


def test_formulas_stay_text_and_other_names_are_unchanged(tmp_path):
    plain = ['a "quoted", name', "two\nlines", "Zürich 東京", "a;=1"]
    write_csv(pd.DataFrame({"=name": FORMULAS + plain}), tmp_path / "names.csv")
    back = pd.read_csv(tmp_path / "names.csv")
    assert back.to_dict("list") == {"'=name": ["'" + name for name in FORMULAS] + plain}


def test_numbers_keep_their_sign_and_every_digit(tmp_path):
    frame = pd.DataFrame(
        {"change": [-1 / 3, np.nan, np.inf], "row": [-1, 2, 2**60 + 1], "mixed": [-2.5, "-x", None]},
        index=pd.Index(["a", "b", "c"], name="cell"),
    )
    write_csv(frame, tmp_path / "numbers.csv")
    back = pd.read_csv(tmp_path / "numbers.csv", index_col="cell")
    pd.testing.assert_frame_equal(back[["change", "row"]], frame[["change", "row"]])
    assert list(back["mixed"][:2]) == ["-2.5", "'-x"]


def test_a_file_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(jaxrisk.InputError, match=r"out\.csv: cannot be written"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / "missing" / "out.csv")
