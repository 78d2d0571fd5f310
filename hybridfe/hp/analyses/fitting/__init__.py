"""Constants, fields and laws, fitted to observations."""
