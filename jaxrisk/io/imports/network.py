"""The causes of a Bayesian network that was drawn in another tool."""

from jaxrisk import limits
from jaxrisk.errors import InputError
from jaxrisk.files import marked_encoding, read_bytes
from jaxrisk.io.imports.bif import read_bif
from jaxrisk.io.imports.into import Into, imported
from jaxrisk.io.imports.xdsl import read_xdsl
from jaxrisk.io.text import FilePath, as_text, in_file
from jaxrisk.model.imported import Imported
from jaxrisk.notices import issues_notices
from jaxrisk.tables.decoding import unpacked

_TOO_LARGE = "Check that it is the file you mean, or leave out the nodes that no loss depends on."
_HEAD = 4096  # The bytes in which XML shows itself.


@issues_notices
def import_network(file: FilePath, *, into: Into = None) -> Imported:
    """The causes of a BIF or XDSL file, which may be gzipped. Its content decides which it is.

    A row of probabilities that misses 1 by up to 1e-4 is rescaled, with a warning. A larger gap is refused.

    Args:
        file: The file's name.
        into: A model to add the causes to, or the name of a model file, whose cells may name them already.
            No file is changed. Without it the result has `causes`, and no `model`.
    """
    with in_file(file) as place:
        content = read_bytes(place, limits.TOML_BYTES, _TOO_LARGE, (".bif", ".xdsl"))
        content = unpacked(content, limits.TOML_BYTES, _TOO_LARGE)
        head = content[:_HEAD].decode(marked_encoding(content) or "utf-8-sig", "replace")
        network = read_xdsl(content) if head.lstrip().startswith("<") else read_bif(as_text(content, place))
        if not network.states:
            raise InputError(
                "has no nodes, in either BIF or XDSL. Save the network in one of these formats, as a .bif or "
                "an .xdsl file."
            )
        causes = network.causes()
    return imported(into, {}, causes)
