"""Factorizations that drop entries, to serve as preconditioners."""
