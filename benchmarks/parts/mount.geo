// A round rubber mount, bonded to a plate at z = 0.
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 0, 0, 14, 25};
