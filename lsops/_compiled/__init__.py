"""How kernels are compiled, vectorized across columns and spread over threads."""
