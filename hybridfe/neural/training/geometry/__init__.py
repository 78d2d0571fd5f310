"""What the geometry and the form tell a model: its regions, and the singular functions."""
