"""Cholesky factorization of the normal matrix."""
