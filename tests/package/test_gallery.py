import numpy as np
import pytest
from helpers import error, lapack

from lsops import gallery

SCALABLE = sorted({*gallery.__all__} - {"Problem", "deblur", "gravity", "paige_saunders"})


@pytest.mark.parametrize("name", SCALABLE)
def test_x_is_a_minimiser_with_a_residual(name):
    A, b, x = getattr(gallery, name)(scale=0.004)
    residual = b - A @ x
    assert np.linalg.norm(residual) > 0.01 * np.linalg.norm(b)
    assert np.all(abs(A.T @ residual) <= 1e-13 * (abs(A).T @ abs(b)))
    np.testing.assert_array_equal(getattr(gallery, name)(scale=0.004).b, b)


def test_paige_saunders():
    A, b, x = gallery.paige_saunders(14, 6, d=2, p=3, damp=0.1)
    expected = (np.array([6, 6, 4, 4, 2, 2]) / 6) ** 3
    assert error(np.linalg.svd(A, compute_uv=False), expected) < 1e-14
    assert error(lapack(A, b, 0.1), x) < 1e-13
