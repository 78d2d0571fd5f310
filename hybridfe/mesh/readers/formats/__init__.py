"""One module for each family of mesh formats, which gives the `Contents` of a file."""
