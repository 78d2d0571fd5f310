// A quarter of a tube with the radii 0.1 and 0.2 m, and a length of 0.05 m.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 0.05, 0.2, Pi / 2};
Cylinder(2) = {0, 0, 0, 0, 0, 0.05, 0.1, Pi / 2};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Physical Volume("wall") = {3};
Mesh.MeshSizeMin = 0.1;
Mesh.MeshSizeMax = 0.1;
