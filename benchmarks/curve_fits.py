"""Everyday curve fits, against SciPy: ``python benchmarks/curve_fits.py [seed ...]``.

Each model is fitted to noisy data in several units, on an axis with and without a large offset,
from three kinds of start, and with and without bounds at zero. All options are the defaults.
"""

import itertools
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize as so
from common import CHOSEN, Table, geometric_mean
from scipy.special import erf

import lsops

UNITS = (1e-12, 1e-3, 1e4, 1e9)
OFFSETS = (0.0, 6e4, 1.7e9)  # none, a modified Julian date and a Unix time
STARTS = {"near": 1.3, "far": 3.0, "ones": None}  # the most by which a guess is off, as a factor
VERDICTS = "solved", "local minimum", "flagged", "false success", "raised"


class Model(NamedTuple):
    """`kinds` has, for each parameter, y if it is in the data's unit, t for a place, or else -."""

    curve: Callable[..., Any]
    axis: Any
    values: tuple[float, ...]
    kinds: str


MODELS = {
    "resonance": Model(
        lambda t, top, centre, width, floor: top / (1 + ((t - centre) / width) ** 2) + floor,
        np.linspace(0, 50, 120),
        (7, 21, 3, 2),
        "yt-y",
    ),
    "dose and response": Model(
        lambda dose, low, high, half, hill: low + (high - low) / (1 + (half / dose) ** hill),
        np.geomspace(0.05, 200, 40),
        (0.8, 6, 4, 1.7),
        "yy--",
    ),
    "growth": Model(
        lambda t, limit, onset, rate: limit * np.exp(-np.exp(-rate * (t - onset))),
        np.linspace(0, 60, 60),
        (9, 20, 0.15),
        "yt-",
    ),
    "absorption": Model(
        lambda t, dose, uptake, loss: dose * (np.exp(-loss * t) - np.exp(-uptake * t)),
        np.linspace(0.25, 24, 48),
        (12, 1.5, 0.2),
        "y--",
    ),
    "edge": Model(
        lambda t, jump, place, blur, level: jump * erf((t - place) / blur) + level,
        np.linspace(0, 16, 100),
        (2, 9, 1.6, 5),
        "yt-y",
    ),
    "relaxation": Model(
        lambda t, size, life, stretch, rest: size * np.exp(-((t / life) ** stretch)) + rest,
        np.geomspace(0.02, 80, 70),
        (4, 6, 0.6, 0.7),
        "y--y",
    ),
    "black body": Model(
        lambda nu, gain, heat: gain * nu**3 / np.expm1(nu / heat),
        np.linspace(0.5, 30, 60),
        (0.3, 2.7),
        "y-",
    ),
    "flare": Model(
        lambda t, top, peak, rise, fall: (
            top / (np.exp((peak - t) / rise) + np.exp((t - peak) / fall))
        ),
        np.linspace(0, 40, 90),
        (10, 12, 1.4, 6),
        "yt--",
    ),
}


class Case(NamedTuple):
    fun: Callable[[Any], Any]
    x0: Any
    lower: Any
    truth: Any
    sizes: Any  #: of the parameters, without the offset

    def cost(self, x: Any) -> float:
        return float(np.sum(self.fun(x) ** 2) / 2)


def cases(model: Model, rng: np.random.Generator) -> Iterator[Case]:
    is_height, is_place = (np.array([kind == c for kind in model.kinds]) for c in "yt")
    offsets = OFFSETS if is_place.any() else OFFSETS[:1]
    for unit, offset, factor, least in itertools.product(
        UNITS, offsets, STARTS.values(), (-np.inf, 0)
    ):
        sizes = np.multiply(model.values, np.where(is_height, unit, 1))
        axis, truth = model.axis + offset, sizes + offset * is_place
        clean = model.curve(axis, *truth)
        data = rng.normal(clean, 0.005 * np.ptp(clean))
        misses = rng.uniform(-1, 1, sizes.size)
        guess = np.ones(sizes.size) if factor is None else sizes * factor**misses
        yield Case(
            lambda x, axis=axis, data=data: model.curve(axis, *x) - data,
            np.where(is_place, truth + 0.05 * np.ptp(axis) * misses, guess),
            np.where(is_place, -np.inf, least),
            truth,
            sizes,
        )


def outcome(solver: Any, case: Case) -> tuple[str, float]:
    """Return a verdict, and the least time of two calls."""
    times = []
    for _ in range(2):
        start = time.process_time()
        try:
            fit = solver(case.fun, case.x0, bounds=(case.lower, np.inf))
        except Exception:
            return "raised", np.nan
        times.append(time.process_time() - start)
    if case.cost(fit.x) <= 1.001 * case.cost(case.truth):
        return "solved", min(times)
    if not fit.success:
        return "flagged", np.nan
    return "false success" if can_be_lowered(case, fit.x) else "local minimum", np.nan


def can_be_lowered(case: Case, x: Any) -> bool:
    """Say whether SciPy, with the problem scaled for it, gains a tenth of the cost from x."""
    size = np.linalg.norm(case.fun(x))
    polished = so.least_squares(
        lambda move: case.fun(x + case.sizes * move) / size,
        np.zeros(x.size),
        bounds=((case.lower - x) / case.sizes, np.inf),
        ftol=1e-14,
        xtol=1e-14,
        gtol=1e-14,
        max_nfev=300,
    )
    return bool(polished.cost < 0.45)


def main(seeds: list[int]) -> None:
    results = []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for seed in seeds:
            rng = np.random.default_rng(seed)
            for model in MODELS.values():
                for case in cases(model, rng):
                    results.append([outcome(module.least_squares, case) for module in (so, lsops)])
    table = Table("curves", "", *VERDICTS, "solved by it alone")
    for k, name in enumerate(("SciPy", "lsops")):
        counts = Counter(pair[k][0] for pair in results)
        alone = sum(pair[k][0] == "solved" != pair[1 - k][0] for pair in results)
        table.row(name, *(counts[verdict] for verdict in VERDICTS), alone)
    ratios = [theirs[1] / ours[1] for theirs, ours in results if theirs[0] == ours[0] == "solved"]
    table.publish(
        f"Over the {len(ratios)} fits that both solve, the speed-up is "
        f"{geometric_mean(ratios):.2f} in geometric mean, and {min(ratios):.2f} at worst."
    )


if __name__ == "__main__":
    main([int(seed) for seed in CHOSEN] or [0, 1, 2, 3, 4])
