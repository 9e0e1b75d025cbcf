"""Nested dissection by METIS (Karypis and Kumar, 1998): order separators last, recursively."""

import numpy as np

from .._compiled.jit import Array
from .._compiled.lazy import imported
from .._compiled.signals import sigterm_kept
from .graph import Graph


def nested_dissection(graph: Graph) -> Array:
    """Return the order that METIS finds."""
    try:
        pymetis = imported("pymetis")
    except ImportError:
        raise ImportError(
            "ordering='metis' needs pymetis, which the 'metis' extra installs"
        ) from None
    if not graph.indices.size:  # METIS does not survive a graph without edges
        return np.arange(graph.middle.size, dtype=np.int32)
    arrays = (part.astype(pymetis.zero_copy_dtype()) for part in (graph.indptr, graph.indices))
    adjacency = pymetis.CSRAdjacency(*arrays)
    with sigterm_kept():  # METIS takes that signal for an error of its own, and swallows it
        order = pymetis.nested_dissection(adjacency)[0]
    return np.asarray(order, np.int32)
