"""The subdivision of the user's cells, and the geometry of its simplices."""
