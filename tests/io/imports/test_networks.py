"""BIF and XDSL: one synthetic network in each form, what is refused, and damaged files."""

import gzip
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from jaxrisk import Cause, Cell, Exponential, InputError, Poisson, Portfolio, import_network, limits
from jaxrisk.io.reading import parse_model
from jaxrisk.io.writing import format_model
from tests.commands import app
from tests.fuzzing import damaged, examples
from tests.surface import check_keys

ROWS = {
    ("calm", "low"): [0.9, 0.1],
    ("calm", "<5"): [0.8, 0.2],
    ("calm", "high"): [0.7, 0.3],
    ("tense", "low"): [0.6, 0.4],
    ("tense", "<5"): [0.45, 0.55],
    ("tense", "high"): [0.123456789012345, 0.876543210987655],
}
CAUSES = {
    "economy": Cause(["calm", "tense"], [0.75, 0.25]),
    "load": Cause(["low", "<5", "high"], [0.5, 0.3, 0.2]),
    "controls": Cause(["strong", "weak"], parents=["economy", "load"], when=ROWS),
}
BIF = """network "a test" { property note = "a variable; a probability" http://example.org ; }
variable economy { type discrete [ 2 ] { calm, tense }; property position = (1, 2) ; }
variable load { type discrete[3] { low, <5, high }; } // a variable
/* probability ( load ) { table 1, 0, 0; } */
variable controls { type discrete [ 2 ] { strong, weak }; }
probability ( controls | economy, load ) {
  (tense, high) 0.123456789012345, 0.876543210987655;
  (calm, low) 0.9, 0.1; (tense, low) 0.6, 0.4; (calm, <5) 8e-1, .2;
  default 0.45, 0.55;
  (calm, high) 0.7, 0.3;
}
probability ( economy ) { table 0.75, 0.25; }
probability ( load ) { table 0.5, 0.3, 0.2; }
"""
# As JavaBayes writes it: quotes, no commas, and whole tables in which the node's own state changes slowest.
OLD_BIF = """Any text may stand here.
variable "economy" { type discrete[2] { "calm" "tense" }; }
variable "load" { type discrete[3] { "low" "<5" "high" }; }
variable "controls" { type discrete[2] { "strong" "weak" }; }
probability ( "economy" ) { table 0.75 0.25 ; }
probability ( "load" ) { default 0.5 0.3 0.2 ; }
probability ( "controls" "economy" "load" ) {
  table 0.9 0.8 0.7 0.6 0.45 0.123456789012345 0.1 0.2 0.3 0.4 0.55 0.876543210987655 ; }
"""
XDSL = """<?xml version="1.0" encoding="UTF-8"?>
<smile version="1.0" id="test" numsamples="10000"><nodes>
<cpt id="economy"><state id="calm"/><state id="tense"/><probabilities>0.75 0.25</probabilities></cpt>
<cpt id="load"><state id="low"/><state id="&lt;5"/><state id="high"/>
  <probabilities>0.5 0.3 0.2</probabilities><property id="note">0.1 Zürich</property></cpt>
<cpt id="controls"><state id="strong"/><state id="weak"/><parents>economy load</parents>
  <probabilities>0.9 0.1 0.8 0.2 0.7 0.3 0.6 0.4 0.45 0.55
  0.123456789012345 0.876543210987655</probabilities></cpt>
</nodes><extensions><genie version="1.0"><node id="load"><name>Load</name></node></genie></extensions></smile>
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("networks") / "network.txt"


def causes_of(file, content):
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return import_network(file).causes


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("UTF-8", "UTF-16").encode("utf-16"),
        lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    ],
    ids=["plain", "gzip", "Notepad", "UTF-16", "Latin-1"],
)
@pytest.mark.parametrize("text", [BIF, OLD_BIF, XDSL], ids=["BIF", "old BIF", "XDSL"])
def test_each_form_gives_the_same_causes(file, text, save):
    assert causes_of(file, save(text)) == CAUSES


def test_a_deterministic_node(file):
    node = """<deterministic id="alarm"><state id="on"/><state id="off"/><parents>economy controls</parents>
    <resultingstates>off on off off</resultingstates></deterministic></nodes>"""
    rows = causes_of(file, XDSL.replace("</nodes>", node))["alarm"].when
    assert [states for states, row in rows.items() if row.tolist() == [1, 0]] == [("calm", "weak")]


def test_rounding_is_rescaled_with_a_notice(file):
    with pytest.warns(UserWarning, match=r"1 row of probabilities was off by rounding, at most 1\.0e-07"):
        causes = causes_of(file, BIF.replace("0.5, 0.3, 0.2", "0.3333333, 0.3333333, 0.3333333"))
    assert causes["load"].probabilities == pytest.approx(np.ones(3) / 3, rel=1e-15)


def bif(old, new):
    assert old in BIF
    return BIF.replace(old, new)


WIDE = "".join(f"variable n{at} {{ type discrete [2] {{ a, b }}; }}" for at in range(70))
WIDE += f"probability ( {' '.join(f'n{at}' for at in range(70))} ) {{ default 0.5 0.5; }}"
OTHER_KINDS = '<noisymax id="leak"/><decision id="buy"/><cpt id="later" dynamic="plate"/></nodes>'
REFUSALS = [
    (bif("0.7, 0.3", "0.7, 0.299"), r"controls: its row for economy = calm, load = high sums to 0\.999,"),
    (bif("0.7, 0.3", "1.1, -0.1"), "1.1, which is no probability"),
    (bif("0.7, 0.3", "nan, 0.3"), "line 10, node 'controls': 'nan' is not a number"),
    (bif("0.7, 0.3", "0.7"), "line 10, node 'controls': has 1 probabilities where its states need 2"),
    (bif("default 0.45, 0.55;", ""), "its row for economy = tense, load = <5 is missing"),
    (bif("(calm, high)", "(calm, low)"), "line 10, .* twice"),
    (bif("(calm, high)", "(calm, hihg)"), "'load' has no state 'hihg'. Did you mean 'high'"),
    (bif("(calm, high)", "(calm)"), "names 1 states for 2 parents"),
    (bif("| economy, load", "| economy, loud"), "there is no node 'loud'"),
    (bif("discrete[3]", "discrete[4]"), "line 3, node 'load': is to have 4 states, but lists 3"),
    (bif("discrete[3]", "continuous"), "node 'load': is of the kind 'continuous'"),
    (bif("probability ( economy )", "probability ( economy | controls )"), "need 4"),
    (bif("( economy ) { table", "( economy | controls ) { default"), "form a cycle"),
    (bif("probability ( economy )", "probabilty ( economy )"), "economy: has no table"),
    (BIF + BIF, "node 'economy': is declared twice"),
    (BIF[:-10], "line 13: the file ends"),
    (WIDE, "past the limit of 10,000,000 entries"),
    ("net { } node a { states = (); }", "has no nodes, in either BIF or XDSL"),
    (
        XDSL.replace("</nodes>", OTHER_KINDS),
        r"'leak' \(noisymax, line 9\), 'buy' \(decision.*'later' \(dynamic",
    ),
    (XDSL.replace("0.5 0.3 0.2", "0.5 0.5"), "line 4, node 'load': has 2 probabilities"),
    (XDSL.replace("<smile", '<!DOCTYPE smile [<!ENTITY p "0.75">]><smile'), "line 2: has a document type"),
    (XDSL.replace("0.75", "&p;"), "is not valid XML: undefined entity"),
    (XDSL.replace("UTF-8", "none"), "is not valid XML"),
    ("<BIF VERSION='0.3'/>", "begins with <BIF> and not <smile>"),
    ("<smile>" * 1000, "is nested past the limit"),
    (gzip.compress(BIF.encode())[:-20], "is a damaged gzip file"),
]


@pytest.mark.parametrize(("content", "words"), REFUSALS, ids=range(len(REFUSALS)))
def test_a_fault_is_named_with_its_place(file, content, words):
    with pytest.raises(InputError, match=words) as caught:
        causes_of(file, content)
    assert str(caught.value).startswith(f"{file}: ")


def test_the_limit_on_size_holds_after_unpacking_too(file, monkeypatch):
    monkeypatch.setattr(limits, "TOML_BYTES", 2**20)
    padded = (BIF + " " * 2**20).encode()
    for content in (padded, gzip.compress(padded)):
        with pytest.raises(InputError, match="than the limit of 1 MiB"):
            causes_of(file, content)


def test_the_command_writes_causes_that_cells_can_be_added_to(file, tmp_path):
    file.write_text(XDSL, encoding="utf-8")
    arguments = ["import", "network", str(file), "--output", str(model := tmp_path / "model.toml")]
    assert "A model needs cells too" in CliRunner().invoke(app, arguments).stdout
    check_keys("import network", json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout))
    assert dict(parse_model(model.read_text(), needs_cells=False).causes) == CAUSES


PIECES = [
    "",
    *'{}()[];,|"<>/&= \n\0-.e9',
    "/*",
    "//",
    "1e999",
    "9" * 400,
    "table",
    "default",
    "property",
    "load",
]
PIECES += ["<state/>", "</cpt>", "<nodes>", "<parents>load</parents>", "<![CDATA[", "&#0;", "\ufeff"]
SOUND = [BIF.encode(), OLD_BIF.encode(), XDSL.encode(), gzip.compress(BIF.encode(), mtime=0)]


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@examples(300)
@given(st.one_of(damaged(content, [piece.encode() for piece in PIECES]) for content in SOUND))
def test_a_damaged_network_opens_and_survives_saving_or_is_refused(file, content):
    try:
        causes = causes_of(file, content)
    except InputError as error:
        assert str(error).startswith(f"{file}: ") and len(str(error)) < 3000
    else:
        model = Portfolio({"all": Cell(Poisson(1), Exponential(1))}, causes)
        assert parse_model(format_model(model)) == model
