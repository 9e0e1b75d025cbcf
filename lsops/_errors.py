"""The warning and the errors that the library raises for numerical reasons."""

from numpy.linalg import LinAlgError


class ConvergenceWarning(RuntimeWarning):
    """An answer missed its tolerance, and no limit set by the caller explains why."""


class NumericalError(LinAlgError):
    """The arithmetic failed on arguments that looked sound."""


class ContradictionError(LinAlgError):
    """No x meets the constraints. Like every `LinAlgError`, it is a `ValueError`."""
