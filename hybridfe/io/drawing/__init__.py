"""Pictures and curves of solutions and laws."""
