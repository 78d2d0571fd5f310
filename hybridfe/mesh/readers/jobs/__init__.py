"""Scripts for the child process that reads a mesh. They import nothing of hybridfe."""
