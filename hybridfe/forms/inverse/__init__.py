"""What an inverse problem adds to its forms: the unknowns, and the observations."""
