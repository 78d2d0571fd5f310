"""Pictures of a mesh, and the tools that pictures of a field share with them."""
