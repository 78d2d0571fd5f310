"""The analyses of an eigenvalue problem: vibration and buckling."""
