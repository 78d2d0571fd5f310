// An eighth of a thick pipe along z, with a small bore across its wall along x. Lengths are in mm.
// `gmsh -0 cross_bore.geo -o cross_bore.step` exports it.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 60, 40, Pi / 2};
Cylinder(2) = {0, 0, -1, 0, 0, 62, 20};
Cylinder(3) = {0, 0, 0, 50, 0, 0, 6};
BooleanDifference(4) = {Volume{1}; Delete;}{Volume{2, 3}; Delete;};
