"""Fits that are sequences of linear solves."""
