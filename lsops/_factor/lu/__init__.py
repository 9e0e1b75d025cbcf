"""Rectangular LU factorization."""
