"""The hp spaces: their bases and quadrature rules, and the functions in them."""
