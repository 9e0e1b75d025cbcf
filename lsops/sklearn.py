"""A scikit-learn regressor. Import it as ``lsops.sklearn``; it needs the ``sklearn`` extra."""

import math
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data
except ImportError as error:
    raise ImportError(
        "lsops.sklearn needs scikit-learn 1.6 or later, which the 'sklearn' extra installs"
    ) from error

from ._compiled import threads
from ._compiled.jit import Array
from ._linear_model import fit_linear_model
from ._operators import checks
from ._operators.containers import is_from, unwrapped
from ._operators.labels import aligned

__all__ = ["LeastSquares"]

_FORMS: dict[str, Any] = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}


class LeastSquares(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear or ridge regression that gives the same coefficients for sparse and dense X.

    It minimises ``Σ wᵢ(yᵢ − xᵢ·coef − intercept)² + alpha·‖coef‖²``, as ``Ridge`` does. Where
    that has many solutions, `coef_` is the one of least norm, as in ``LinearRegression``.

    Parameters
    ----------
    alpha : float or array_like of shape (n_targets,), optional
        The penalty on the coefficients. The intercept has none.
    fit_intercept : bool, optional
    positive : bool, optional
        Keep the coefficients, but not the intercept, at zero or above.
    tol : float, optional
        The error allowed in the fitted values, relative to the spread of y: ``rtol`` in `lstsq`.
    workers : int, optional
        The most threads to use; -1 means all cores.

    Attributes
    ----------
    coef_ : ndarray, shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X has names.

    Examples
    --------
    >>> from lsops.sklearn import LeastSquares
    >>> model = LeastSquares(alpha=1.0).fit([[0], [1], [2]], [1, 4, 7])
    >>> model.coef_.round(6), round(float(model.intercept_), 6)
    (array([2.]), 2.0)
    """

    def __init__(
        self,
        alpha: Any = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        *,
        tol: float = 1e-10,
        workers: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.tol = tol
        self.workers = workers

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find the coefficients, with a `lsops.ConvergenceWarning` if they miss `tol`.

        Parameters
        ----------
        X : array_like, sparse matrix or DataFrame, shape (n_samples, n_features)
        y : array_like, shape (n_samples,) or (n_samples, n_targets)
        sample_weight : float or array_like of shape (n_samples,), optional
        """
        for name in ("fit_intercept", "positive"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {value!r}")
        tol = checks.fraction(self.tol, "tol")
        _require_same_order(X, y=y, sample_weight=sample_weight)
        validate_data(self, X, y, skip_check_array=True)
        has_singles = is_from(X, "pandas", "DataFrame") and any(
            getattr(dtype, "type", None) is np.float32 for dtype in X.dtypes
        )
        X, y = check_X_y(_bare(X), y, multi_output=True, y_numeric=True, estimator=self, **_FORMS)
        dtype = X.dtype
        if has_singles:  # beside integers they have become doubles, whose rounding would be rank
            X = _as_single(X)
        Y = checks.columns(y, "y", X.shape[0], "rows of X").astype(float)
        weights, alphas = _read_weights(sample_weight, len(Y)), self._alphas(Y.shape[1])
        coef, intercept = np.empty((Y.shape[1], X.shape[1])), np.empty(Y.shape[1])
        with threads.using(self.workers):
            for alpha in np.unique(alphas):
                targets = alphas == alpha
                coef[targets], intercept[targets] = fit_linear_model(
                    X,
                    Y[:, targets],
                    weights,
                    damp=math.sqrt(alpha),
                    has_intercept=self.fit_intercept,
                    positive=self.positive,
                    rtol=tol,
                )
        which = 0 if y.ndim == 1 else slice(None)
        self.coef_, self.intercept_ = coef.astype(dtype)[which], intercept.astype(dtype)[which]
        return self

    def predict(self, X: Any) -> Array:
        """Return ``X @ coef_.T + intercept_``."""
        check_is_fitted(self)
        matrix = check_array(_bare(X), input_name="X", estimator=self, **_FORMS)
        validate_data(self, X, reset=False, skip_check_array=True)
        return matrix @ self.coef_.T + self.intercept_

    def _alphas(self, targets: int) -> Array:
        if np.shape(self.alpha) not in ((), (1,), (targets,)):
            raise ValueError(
                f"alpha must be one number, or one for each of the {targets} targets, "
                f"got shape {np.shape(self.alpha)}"
            )
        alphas = [checks.nonnegative(alpha, "alpha") for alpha in np.ravel(self.alpha).tolist()]
        return np.broadcast_to(alphas, targets)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _bare(X: Any) -> Any:
    """Unwrap a DataFrame with any sparse columns, which scikit-learn might make dense."""
    is_frame = is_from(X, "pandas", "DataFrame")
    is_sparse = is_frame and any(is_from(dtype, "pandas", "SparseDtype") for dtype in set(X.dtypes))
    return unwrapped(X, "X") if is_sparse else X


def _as_single(X: Any) -> Any:
    """Return X in single precision, unless that would change it."""
    with np.errstate(over="ignore"):
        single = X.astype(np.float32)
    return X if (single != X).sum() else single


def _require_same_order(X: Any, **others: Any) -> None:
    """Refuse X's labels in another order. Other labels pass, as pipelines often renumber rows."""
    for name, other in others.items():
        is_labelled = all(is_from(part, "pandas", "DataFrame", "Series") for part in (X, other))
        if is_labelled and not X.index.equals(other.index) and set(X.index) == set(other.index):
            aligned("row", {"X": X.index, name: other.index})


def _read_weights(given: Any, m: int) -> Array | None:
    if given is None:
        return None
    weights = checks.numeric(given, "sample_weight")
    if weights.shape not in ((), (m,)):
        raise ValueError(f"sample_weight must have shape ({m},), got shape {weights.shape}")
    checks.require_finite(weights := np.broadcast_to(weights, m), "sample_weight")
    if weights.dtype.kind == "c" or (weights < 0).any():
        raise ValueError("sample_weight must be real and non-negative")
    if not weights.any():
        raise ValueError("every sample weight is zero; at least one must be positive")
    return weights.astype(float)
