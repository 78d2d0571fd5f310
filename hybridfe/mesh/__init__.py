"""Meshes: reading, checking and drawing them, the geometry of their cells, and subdivision."""
