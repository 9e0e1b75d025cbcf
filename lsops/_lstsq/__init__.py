"""`lstsq`: the choice of a route, the routes themselves, and the check of what they return."""
