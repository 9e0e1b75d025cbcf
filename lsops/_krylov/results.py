"""What the solvers return, and what a callback sees."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from .._compiled.jit import Array


@dataclass(frozen=True)
class State:
    """An iterate and its estimates, as passed to ``callback``. It is safe to keep."""

    itn: int
    x: Array
    r1norm: Any
    r2norm: Any
    arnorm: Any
    xnorm: Any
    anorm: Any
    acond: Any


class Result(tuple[Any, ...]):
    """The tuple of ``scipy.sparse.linalg.lsqr``, with attributes.

    For a block of right-hand sides, each scalar but `message` is an array, one value a column.
    """

    _fields: ClassVar[tuple[str, ...]] = (
        *("x", "istop", "itn", "r1norm", "r2norm", "anorm", "acond", "arnorm", "xnorm", "var"),
    )

    x: Array
    istop: Any
    itn: Any
    r1norm: Any
    r2norm: Any
    anorm: Any
    acond: Any
    arnorm: Any
    xnorm: Any
    var: Array
    converged: Any
    message: str
    se: Array | None
    history: dict[str, Array] | None

    def __new__(cls, values: dict[str, Any]) -> Self:
        self = super().__new__(cls, [values[name] for name in cls._fields])
        vars(self).update(values)
        return self

    def __getnewargs__(self) -> tuple[dict[str, Any]]:
        return (vars(self),)

    def __repr__(self) -> str:
        shown = ("message", "converged", *(name for name in self._fields if name != "var"))
        return "\n".join(f"{name:>9}: {getattr(self, name)}" for name in shown)


class LsmrResult(Result):
    """The tuple of ``scipy.sparse.linalg.lsmr``, with its names and those of `Result`."""

    _fields = ("x", "istop", "itn", "normr", "normar", "norma", "conda", "normx")

    normr: Any
    normar: Any
    norma: Any
    conda: Any
    normx: Any

    def __new__(cls, values: dict[str, Any]) -> Self:
        shared = ("r2norm", "arnorm", "anorm", "acond", "xnorm")
        aliases = {own: values[name] for own, name in zip(cls._fields[3:], shared, strict=True)}
        return super().__new__(cls, values | aliases)
