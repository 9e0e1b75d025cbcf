"""What the least norm costs `lstsq`: ``python benchmarks/least_norm.py [PROBLEM ...]``."""

from functools import partial

from common import GENERATED, JOBS, Table, geometric_mean, problems, race, stored_names

import lsops


def main() -> None:
    table, ratios = Table("least norm", "problem", "null vectors", "lstsq, ms", "ratio"), []
    for name, (A, b, _) in problems([*stored_names(), *GENERATED, *JOBS]):
        default = partial(lsops.lstsq, A, b)
        if nullity := A.shape[1] - default().rank:
            least, any_minimiser = race(default, partial(default, min_norm=False), budget=8)
            ratios.append(least / any_minimiser)
            table.row(name, f"{nullity:,}", 1000 * least, ratios[-1])
    table.publish(
        f"The ratio is {geometric_mean(ratios):.2f} in geometric mean, and {max(ratios):.2f} at "
        "worst."
        if ratios
        else ""
    )


if __name__ == "__main__":
    main()
