"""Test problems with known answers. Each function returns a `Problem`, ``(A, b, x)``.

The sparse families take `scale`, roughly the number of entries relative to the standard size,
and `rng`, whose default seed is fixed. They are inconsistent: a tenth of the observations are
made twice, with opposite errors, which leaves x an exact minimiser.

>>> import lsops
>>> A, b, x = lsops.gallery.grid2d(scale=0.01)
>>> A.shape
(5391, 2500)
"""

from ._classic import deblur, gravity, paige_saunders
from ._designs import batch, bundle, effects, islands, panel, ranking, tall, words
from ._fields import (
    advection,
    grid2d,
    grid3d,
    gridding,
    mesh,
    smoother,
    spline,
    surface,
    tomography,
    unwrapping,
    volume,
)
from ._observe import Problem

__all__ = [
    "Problem",
    "advection",
    "batch",
    "bundle",
    "deblur",
    "effects",
    "gravity",
    "grid2d",
    "grid3d",
    "gridding",
    "islands",
    "mesh",
    "paige_saunders",
    "panel",
    "ranking",
    "smoother",
    "spline",
    "surface",
    "tall",
    "tomography",
    "unwrapping",
    "volume",
    "words",
]
