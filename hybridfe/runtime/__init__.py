"""What all layers need at run time: errors, start-up, MPI, the hardware, and a solve's limits."""
