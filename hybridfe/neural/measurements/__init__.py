"""The paper's ways to measure a model: parameters go in, a residual and a Jacobian come out."""
