"""Scripts for the child process that reads a mesh. They import neither MPI, DOLFINx nor torch."""
