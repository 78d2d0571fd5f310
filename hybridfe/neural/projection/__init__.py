"""The finite element part of the hybrid, and the test space in which its residual is taken."""
