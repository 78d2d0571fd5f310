"""Surrogates of a response: its samples, a basis of their fields, and the maps fitted to them."""
