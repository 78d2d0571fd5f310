"""Where the solution is rough, and with which exponents."""
