"""The factorization of the sum of the leaves' matrices: by fronts, or assembled for PETSc."""
