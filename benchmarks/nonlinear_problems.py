"""The problems of `nonlinear.py`. All but Bratu's are read from ``LSOPS_PROBLEMS``."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from common import PROBLEMS

FOLDER = PROBLEMS / "nonlinear"
_STEP = 1e-100  # of a complex-step derivative


class Fit(NamedTuple):
    fun: Callable[[Any], Any]
    jac: Callable[[Any], Any]
    x0: Any


def stored(name: str) -> dict[str, Any]:
    with np.load(FOLDER / f"{name}.npz") as archive:
        return dict(archive)


def nist() -> Iterator[tuple[Fit, dict[str, Any]]]:
    """Yield each regression from each of its two starts, with its certified values."""
    for path in sorted(FOLDER.glob("nist/*.npz")):
        certified = stored(f"nist/{path.stem}")
        y, *columns = certified["data"].T
        names = vars(np) | {"y": y, "x": columns[0], "x1": columns[0], "x2": columns[-1]}
        parameters = ", ".join(f"b{k + 1}" for k in range(certified["x"].size))
        model = eval(f"lambda {parameters}: {certified['residual']}", names)

        def fun(b: Any, model: Any = model) -> Any:
            with np.errstate(all="ignore"):
                return model(*b)

        def jac(b: Any, fun: Any = fun) -> Any:
            return np.transpose([fun(z).imag / _STEP for z in b + 1j * _STEP * np.eye(b.size)])

        for start in certified["starts"]:
            yield Fit(fun, jac, start), certified


def _by_blocks(blocks: Any, columns: Any, n: int) -> Any:
    """Stack blocks of shape (k, rows, width), each of which lies in its own `columns`."""
    indices = np.broadcast_to(columns[:, None], blocks.shape).ravel()
    starts = np.arange(0, blocks.size + 1, blocks.shape[2])
    return sp.csr_array((blocks.ravel(), indices, starts), (starts.size - 1, n))


def pose_graph(name: str) -> Fit:
    """Poses in the plane, of which the first is held. A position is a complex number here."""
    graph = stored(name)
    (i, j), start, whitener = graph["edges"].T, graph["start"], graph["whitener"]
    columns = (3 * graph["edges"][:, :, None] + np.arange(3)).reshape(-1, 6).astype(np.int32)

    def seen(x: Any) -> tuple[Any, Any, Any]:
        east, north, heading = np.append(start[0], x).reshape(-1, 3).T
        place, turn = east + 1j * north, np.exp(-1j * heading)[i]
        return turn * (place[j] - place[i]), heading[j] - heading[i], turn

    def fun(x: Any) -> Any:
        offset, angle, _ = seen(x)
        misses = np.column_stack([offset.real, offset.imag, angle]) - graph["measured"]
        misses[:, 2] -= 2 * np.pi * np.round(misses[:, 2] / (2 * np.pi))
        return np.einsum("kab,kb->ka", whitener, misses).ravel()

    def jac(x: Any) -> Any:
        offset, _, turn = seen(x)
        slopes = np.column_stack([-turn, -1j * turn, -1j * offset, turn, 1j * turn, 0 * turn])
        blocks = np.empty((i.size, 3, 6))
        blocks[:, 0], blocks[:, 1], blocks[:, 2] = slopes.real, slopes.imag, [0, 0, -1, 0, 0, 1]
        return _by_blocks(whitener @ blocks, columns, start.size)[:, 3:]

    return Fit(fun, jac, start[1:].ravel())


def bundle(name: str) -> Fit:
    """Cameras of nine parameters and points of three, as in Bundle Adjustment in the Large."""
    scene = stored(name)
    first_point = 9 * (scene["camera"].max() + 1)
    cameras = np.add.outer(9 * scene["camera"], np.arange(9))
    columns = np.hstack([cameras, np.add.outer(first_point + 3 * scene["point"], np.arange(3))])

    def image(values: Any) -> Any:
        spin, shift, (focus, k1, k2), point = np.split(values, 4)
        angle = np.sqrt(np.sum(spin * spin, axis=0))
        once = np.cross(spin, point, axis=0)
        twice = np.cross(spin, once, axis=0)
        moved = (
            point + np.sin(angle) / angle * once + (1 - np.cos(angle)) / angle**2 * twice + shift
        )
        flat = moved[:2] / -moved[2]
        square = np.sum(flat * flat, axis=0)
        return (focus * (1 + k1 * square + k2 * square**2) * flat).T

    def jac(x: Any) -> Any:
        values, steps = x[columns.T], 1j * _STEP * np.eye(12)[:, :, None]
        blocks = np.dstack([image(values + step).imag / _STEP for step in steps])
        return _by_blocks(blocks, columns, x.size)

    return Fit(lambda x: (image(x[columns.T]) - scene["seen"]).ravel(), jac, scene["start"])


def bratu(side: int = 100) -> Fit:
    """``−∇²u = 6eᵘ`` on the unit square."""
    steps = sp.eye_array(side + 1, side) - sp.eye_array(side + 1, side, k=-1)
    laplacian, heat = sp.kronsum(*[steps.T @ steps] * 2, "csr"), 6 / (side + 1) ** 2
    return Fit(
        lambda u: laplacian @ u - heat * np.exp(u),
        lambda u: laplacian - sp.diags_array(heat * np.exp(u)),
        np.zeros(side * side),
    )
