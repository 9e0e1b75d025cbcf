"""Arrays in, factors out. Nothing here knows of `LinearOperator`."""
