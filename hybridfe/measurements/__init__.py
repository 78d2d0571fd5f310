"""Ways to measure a trial function: a model goes in, a residual and a Jacobian come out."""
