"""Input checks, and the operators that everything else computes with."""
