"""Estimates of the error of a solution on one hp space."""
