"""What is solved on each space: a boundary value problem, eigenvalues, a time step or a fit."""
