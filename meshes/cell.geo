// A periodic cell: the unit square, with a square fibre of a quarter of its area.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {0.25, 0.25, 0, 0.5, 0.5};
BooleanFragments{Surface{1, 2}; Delete;}{}
MeshSize{PointsOf{Surface{:};}} = 0.25;

e = 1e-3;
left() = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
right() = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, e};
bottom() = Curve In BoundingBox{-e, -e, -e, 1 + e, e, e};
top() = Curve In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, e};
Periodic Curve{right()} = {left()} Translate{1, 0, 0};
Periodic Curve{top()} = {bottom()} Translate{0, 1, 0};

Physical Surface("fibre") = {2};
Physical Surface("matrix") = {3};
