"""Least squares with bounds and inequalities, as a search for the ones that are active."""
