// Half the section of an expansion chamber between two pipes, in metres. Its axis is y = 0.
SetFactory("OpenCASCADE");
Rectangle(1) = {-0.2, 0, 0, 0.9, 0.025};
Rectangle(2) = {0, 0, 0, 0.5, 0.075};
BooleanUnion(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
e = 1e-6;
Physical Surface("air") = {3};
Physical Curve("inlet") = Curve In BoundingBox{-1, -e, -e, -0.2 + e, 1, e};
Physical Curve("outlet") = Curve In BoundingBox{0.7 - e, -e, -e, 1, 1, e};
Mesh.MeshSizeMax = 0.06;
