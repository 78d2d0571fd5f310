// A stepped axle with a fillet of radius 2.5, along x.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 35, 0, 0, 16};
Cylinder(2) = {35, 0, 0, 65, 0, 0, 11};
Cylinder(3) = {35, 0, 0, 2.5, 0, 0, 13.5};
Torus(4) = {0, 0, 37.5, 13.5, 2.5};
Rotate {{0, 1, 0}, {0, 0, 0}, Pi / 2} {Volume{4};}
BooleanDifference(5) = {Volume{3}; Delete;}{Volume{4}; Delete;};
BooleanUnion(6) = {Volume{1}; Delete;}{Volume{2, 5}; Delete;};
