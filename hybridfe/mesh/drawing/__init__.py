"""Pictures of a mesh, and what pictures of a field share with them."""
