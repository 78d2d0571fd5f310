"""Direct and iterative solvers for equations that are known leaf by leaf."""
