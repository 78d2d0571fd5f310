// A steel angle of 60 × 40 × 50 mm, 8 mm thick, with a bolt hole of 12 mm, in curved tetrahedra.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 60, 40, 8};
Box(2) = {0, 0, 0, 8, 40, 50};
Cylinder(3) = {38, 20, -1, 0, 0, 10, 6};
BooleanUnion(4) = {Volume{1}; Delete;}{Volume{2}; Delete;};
BooleanDifference(5) = {Volume{4}; Delete;}{Volume{3}; Delete;};
Physical Volume("steel") = {5};
Physical Surface("hole") = Surface In BoundingBox{31, 13, -1, 45, 27, 9};
Physical Surface("top") = Surface In BoundingBox{-1, -1, 49, 9, 41, 51};
Mesh.MeshSizeMax = 8;
Mesh.MeshSizeFromCurvature = 12;
Mesh.ElementOrder = 2;
