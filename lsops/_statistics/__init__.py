"""Variances, standard errors and condition numbers."""
