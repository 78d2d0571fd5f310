// A periodic cell: the unit cube, with a ball of radius 0.3 at its centre.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Sphere(2) = {0.5, 0.5, 0.5, 0.3};
BooleanFragments{Volume{1, 2}; Delete;}{}
Physical Volume("particle") = {2};
Physical Volume("matrix") = {3};

e = 1e-3;
left() = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 1 + e};
right() = Surface In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, 1 + e};
front() = Surface In BoundingBox{-e, -e, -e, 1 + e, e, 1 + e};
back() = Surface In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, 1 + e};
bottom() = Surface In BoundingBox{-e, -e, -e, 1 + e, 1 + e, e};
top() = Surface In BoundingBox{-e, -e, 1 - e, 1 + e, 1 + e, 1 + e};
Periodic Surface{right()} = {left()} Translate{1, 0, 0};
Periodic Surface{back()} = {front()} Translate{0, 1, 0};
Periodic Surface{top()} = {bottom()} Translate{0, 0, 1};
