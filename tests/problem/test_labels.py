"""Arguments are paired by position, so labels that say otherwise are refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import error, lapack

import lsops

RNG = np.random.default_rng(3)
X = pd.DataFrame(RNG.normal(size=(6, 3)), list("uvwxyz"), list("abc"))
Y, W = (pd.Series(RNG.uniform(1, 2, 6), X.index) for _ in range(2))
BLOCK = pd.DataFrame({"one": Y, "two": W})
B = pd.DataFrame(RNG.normal(size=(2, 3)), ["sum", "tilt"], X.columns)
C, START = pd.Series([1.0, 2], B.index), pd.Series([1.0, 2, 3], X.columns)
GRAM, SQUARE = X.T @ X, X @ X.T + np.eye(6)
A = X.to_numpy()

# Each call passes one argument through r, which may reverse its rows, or k, its columns.
CALLS = {
    "lstsq": lambda r, k: lsops.lstsq(X, r(Y)),
    "block": lambda r, k: lsops.lstsq(X, r(BLOCK)),
    "row vector": lambda r, k: lsops.lstsq(X, k(Y.to_frame().T)),
    "sparse frame": lambda r, k: lsops.lstsq(X.astype(pd.SparseDtype(float, 0)), r(Y)),
    "missing": lambda r, k: lsops.lstsq(X, r(Y), missing="drop"),
    "weights": lambda r, k: lsops.lstsq(X, Y.to_numpy(), weights=r(W)),
    "weights and b": lambda r, k: lsops.lstsq(A, Y, weights=r(W)),
    "weight matrix": lambda r, k: lsops.lstsq(X, Y, weights=r(k(SQUARE))),
    "B": lambda r, k: lsops.lstsq(X, Y, constraints=(k(B), C)),
    "B as a vector": lambda r, k: lsops.lstsq(X, Y, constraints=(r(START), 1)),
    "c": lambda r, k: lsops.lstsq(A, Y, constraints=(B, r(C))),
    "columns of c": lambda r, k: lsops.lstsq(A, BLOCK, constraints=(B, k(B @ X.T @ BLOCK))),
    "lsqr": lambda r, k: lsops.lsqr(X, r(Y)),
    "lsmr": lambda r, k: lsops.lsmr(X, Y, x0=r(START)),
    "cgls": lambda r, k: lsops.cgls(X, BLOCK, x0=k(X.T @ BLOCK)),
    "M": lambda r, k: lsops.lstsq(X, Y, weights=W, M=r(GRAM)),
    "normal M": lambda r, k: lsops.lsqr(X, Y, M=lsops.precond.from_normal(r(k(GRAM)))),
    "near_null": lambda r, k: lsops.precond.amg(X, near_null=r(START)),
    "irls": lambda r, k: lsops.irls(X, r(Y)),
    "regularize": lambda r, k: lsops.regularize(X, r(Y), noise=3.3),
    "L": lambda r, k: lsops.regularize(X, Y, L=k(GRAM), noise=3.3),
    "compare": lambda r, k: lsops.compare(X, r(Y), only=["none"]),
    "variances": lambda r, k: lsops.variances(X, weights=r(W)),
    "pinv": lambda r, k: lsops.pinv(X) @ r(Y),
    "pinv by weights": lambda r, k: lsops.pinv(A, weights=W).matvec(r(Y)),
    "pinv adjoint": lambda r, k: lsops.pinv(X).H @ r(START),
    "pinv normal": lambda r, k: lsops.pinv(X).normal @ r(START),
    "pinv constraints": lambda r, k: lsops.pinv(X, constraints=k(B)),
    "pinv stacked": lambda r, k: lsops.pinv(X, constraints=B) @ pd.concat([Y, r(C)]),
    "rhs": lambda r, k: lsops.pinv(X, method="qr", rhs=r(Y)),
    "solve": lambda r, k: lsops.pinv(X).solve(r(Y)),
    "solve c": lambda r, k: lsops.pinv(X, constraints=B).solve(Y, r(C)),
    "refactor rows": lambda r, k: lsops.pinv(X).refactor(r(X)),
    "refactor columns": lambda r, k: lsops.pinv(X).refactor(k(X)),
    "refactored": lambda r, k: lsops.pinv(X).refactor(A) @ r(Y),
    "add_rows": lambda r, k: lsops.pinv(X).add_rows(k(B)),
    "added rows": lambda r, k: lsops.pinv(X).add_rows(B) @ pd.concat([Y, r(C)]),
    "added constraints": lambda r, k: lsops.pinv(X).add_rows(B, exact=True).solve(Y, r(C)),
    "operator": lambda r, k: lsops.lsqr(lsops.operator(X), r(Y)),
    "product": lambda r, k: lsops.operator(X) @ r(START),
    "adjoint product": lambda r, k: lsops.operator(X).rmatmat(r(BLOCK)),
    "normal": lambda r, k: lsops.normal(X) @ r(START),
    "damped": lambda r, k: lsops.damped(X, 1) @ r(START),
    "vstack": lambda r, k: lsops.vstack([X, A, k(B)]),
    "stacked rows": lambda r, k: lsops.lstsq(lsops.vstack([X, B]), pd.concat([Y, r(C)])),
    "RowBlocks": lambda r, k: lsops.RowBlocks([X, k(B)]),
    "rows of blocks": lambda r, k: lsops.lsqr(lsops.RowBlocks([X[:2], X[2:]]), r(Y)),
    "StreamingQR": lambda r, k: lsops.StreamingQR(X, r(Y)),
    "streamed columns": lambda r, k: lsops.StreamingQR(X, Y).add_rows(k(B), C),
    "streamed sides": lambda r, k: lsops.StreamingQR(X, BLOCK).add_rows(X, k(BLOCK)),
}


@pytest.mark.filterwarnings("ignore::lsops.ConvergenceWarning")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_another_order_is_refused(call):
    call(lambda table: table, lambda table: table)
    with pytest.raises(ValueError, match=r"indices of .* same labels in another order.*reindex"):
        call(lambda table: table.iloc[::-1], lambda table: table.iloc[:, ::-1])


def test_the_message_names_the_first_difference():
    with pytest.raises(ValueError, match="other labels: row 2 is 'w' in A but 'q' in b"):
        lsops.lstsq(X, Y.rename({"w": "q"}))
    with pytest.raises(ValueError, match="row 0 is 0 in A but 1 in b"):
        lsops.lstsq(pd.DataFrame(A), pd.Series(A[:, 0], range(1, 7)))
    with pytest.raises(ValueError, match=r"indices of A and weights\.T"):
        lsops.lstsq(X, Y, weights=pd.DataFrame(np.eye(6), X.index, X.index[::-1]))


@pytest.mark.parametrize(
    ("rows", "others"),
    [
        (list("uvwxyz"), None),  # pandas' own numbering cannot refer to names
        (None, pd.date_range("2020", periods=6)),
        (None, np.arange(6.0)),
        ([1, 1, 2, 2, np.nan, 3], [1, 1, 2, 2, np.nan, 3]),
        (pd.CategoricalIndex(list("uvwxyz")), list("uvwxyz")),
        (pd.MultiIndex.from_product([[1, 2], ["a", "b", "c"]]),) * 2,
    ],
)
def test_labels_that_do_not_disagree(rows, others):
    x = lsops.lstsq(pd.DataFrame(A, rows), pd.Series(Y.to_numpy(), others)).x
    assert error(x, lapack(A, Y.to_numpy())) < 1e-12


def test_xarray():
    xarray = pytest.importorskip("xarray")
    table, y = xarray.DataArray(X), xarray.DataArray(Y)
    assert error(lsops.lstsq(table, y).x, lapack(A, Y.to_numpy())) < 1e-12
    for b in (y[::-1], Y[::-1]):
        with pytest.raises(ValueError, match="another order"):
            lsops.lstsq(table, b)


def test_polars():
    polars = pytest.importorskip("polars")
    table = polars.DataFrame(A, list("abc"))
    assert error(lsops.lsqr(table, Y, x0=START).x, lapack(A, Y.to_numpy())) < 1e-6
    with pytest.raises(ValueError, match="another order"):
        lsops.vstack([table, table.select("c", "b", "a")])
