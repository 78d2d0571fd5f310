"""Reading a mesh file into a distributed `Domain`. Each format only has to give its `Contents`."""
