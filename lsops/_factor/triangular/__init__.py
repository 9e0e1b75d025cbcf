"""The triangular factor that every factorization makes, and solves with it."""
