"""The problems that a user states, and the evaluation of their UFL forms at arrays of points."""
