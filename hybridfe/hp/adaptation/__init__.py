"""The adaptive loop, which chooses each space from the estimate on the one before."""
