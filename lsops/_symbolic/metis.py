"""Nested dissection by METIS."""

import numpy as np

from .._compiled.jit import Array
from .graph import Graph


def nested_dissection(graph: Graph) -> Array:
    """Return the order that METIS finds."""
    try:
        import pymetis
    except ImportError:
        raise ImportError(
            "ordering='metis' needs pymetis, which the 'metis' extra installs"
        ) from None
    if not graph.indices.size:  # METIS does not survive a graph without edges
        return np.arange(graph.middle.size, dtype=np.int32)
    arrays = (part.astype(pymetis.zero_copy_dtype()) for part in (graph.indptr, graph.indices))
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(*arrays))[0], np.int32)
