"""The choice of damp for an ill-posed problem."""
