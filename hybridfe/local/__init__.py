"""The local hybrid: finite elements of adaptive degree, with powers of r at singular vertices."""
