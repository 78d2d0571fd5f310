"""Several fields and complex numbers, as the real components of one vector."""
