"""The one reading of a user's problem, and what is derived from it once."""
