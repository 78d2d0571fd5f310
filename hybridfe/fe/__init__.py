"""The finite element side: meshes, UFL forms as pointwise arrays, quadrature, factorizations."""
