// An L-shaped prism, whose reentrant edge is the z axis.
SetFactory("OpenCASCADE");
Box(1) = {-1, -1, 0, 2, 2, 1};
Box(2) = {0, -1, 0, 1, 1, 1};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Physical Volume("prism") = {3};
Mesh.MeshSizeMin = 1.5;
Mesh.MeshSizeMax = 1.5;
