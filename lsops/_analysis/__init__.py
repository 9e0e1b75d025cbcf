"""What is built on the solvers: condition numbers, regularization, robust fits and comparison."""
