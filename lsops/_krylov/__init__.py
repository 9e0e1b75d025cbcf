"""LSQR, LSMR and CGLS, on one workspace and one set of stopping rules."""
