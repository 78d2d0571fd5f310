"""What all layers need of the machine that they run on."""
