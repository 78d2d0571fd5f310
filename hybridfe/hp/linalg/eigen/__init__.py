"""The searches for eigenpairs of matrices that are known leaf by leaf."""
