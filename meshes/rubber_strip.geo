// A quarter of a strip of 100 mm by 40 mm with a waist of 24 mm, in metres. It is pulled along x.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.05, 0.02};
Disk(2) = {0, 0.032, 0, 0.02};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
e = 1e-6;
Physical Surface("rubber") = {3};
Physical Curve("left") = Curve In BoundingBox{-e, -e, -e, e, 1, e};
Physical Curve("bottom") = Curve In BoundingBox{-e, -e, -e, 1, e, e};
Physical Curve("grip") = Curve In BoundingBox{0.05 - e, -e, -e, 1, 1, e};
Mesh.MeshSizeMax = 0.015;
