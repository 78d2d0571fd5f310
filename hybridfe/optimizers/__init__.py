"""Optimizers for least-squares problems. They see rows and a communicator, and nothing of PDEs."""
