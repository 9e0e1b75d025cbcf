"""Nonlinear least squares, by a trust-region method on the linear solvers."""
