"""Multifrontal QR factorization."""
