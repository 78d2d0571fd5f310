"""The errors of goals, from the errors of the solution and of each goal's adjoint."""
