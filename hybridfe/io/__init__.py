"""What the files of the local hybrid hold."""
