"""What either method returns: a function, its report, and the reactions at its supports."""
