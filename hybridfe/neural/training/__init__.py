"""Choosing a model for a problem, training it, and checking its error."""
