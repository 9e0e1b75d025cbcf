"""How long an iteration will go on, judging by the fall of its probe's residual."""

import math

Point = tuple[int, float]  #: an iteration, and the residual there
_PROBE_FALL = 1e-6  # by which a probe is usually recovered
_MOST_SLOWING = 2.0  # as when the residual falls like a power of the iteration
_DEEP_FALL, _PATIENCE = 1e-3, 6.0  # after which the mean rate counts, at this discount


def steps_to_go(trail: list[Point], excess: float) -> float:
    """Extend the later half of the trail, for an error bound that is `excess` times too large."""
    quarter, half, last = trail[len(trail) // 4], trail[len(trail) // 2], trail[-1]
    if half == last or last[1] <= 0:
        return 0.0
    rate, slowing = _rate(half, last), 1.0
    if 0 < quarter[0] < half[0]:  # a rate that has fallen will go on falling
        slowing = min(max(_rate(quarter, half) / rate, 1.0), _MOST_SLOWING)
    rate /= slowing
    if last[1] < _DEEP_FALL * trail[0][1]:  # a halt is then likely to be for a few small values
        rate = max(rate, _rate(trail[0], last) / _PATIENCE)
    return math.log(max(excess, last[1] / (_PROBE_FALL * trail[0][1]), math.e)) / rate


def _rate(earlier: Point, later: Point) -> float:
    return math.log(max(earlier[1] / later[1], 1 + 1e-9)) / (later[0] - earlier[0])
