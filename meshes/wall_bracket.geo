// A steel wall bracket in mm: a leg with two bolt holes, a fillet of radius 6, and an arm.
// wall_bracket.step is its export.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 10, 50, 70};
Box(2) = {0, 0, 0, 80, 50, 10};
Box(3) = {10, 0, 10, 6, 50, 6};
Cylinder(4) = {16, -1, 16, 0, 52, 0, 6};
Cylinder(5) = {-1, 12.5, 55, 12, 0, 0, 4.5};
Cylinder(6) = {-1, 37.5, 55, 12, 0, 0, 4.5};
BooleanUnion(7) = {Volume{1}; Delete;}{Volume{2, 3}; Delete;};
BooleanDifference(8) = {Volume{7}; Delete;}{Volume{4, 5, 6}; Delete;};
