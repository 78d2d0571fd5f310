"""What the local hybrid does beyond one boundary value problem."""
