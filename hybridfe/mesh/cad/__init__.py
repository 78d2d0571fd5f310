"""This package meshes a CAD shape with curved cells that follow it.

These modules run in the reader's child process, so they import neither MPI, DOLFINx nor torch.
"""
