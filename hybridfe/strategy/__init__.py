"""How `solve` chooses models and tests, grows them, and knows when to stop."""
