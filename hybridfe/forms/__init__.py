"""From UFL forms to arrays at points."""
