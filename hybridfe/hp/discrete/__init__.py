"""A problem on one hp space: its operators and loads, and Newton's method for it."""
