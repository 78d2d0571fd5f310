// A quarter of a square plate with a round hole of a quarter of its width, in curved cells.
Point(1) = {0, 0, 0};
Point(2) = {0.25, 0, 0, 0.05};
Point(3) = {1, 0, 0, 0.3};
Point(4) = {1, 1, 0, 0.3};
Point(5) = {0, 1, 0, 0.3};
Point(6) = {0, 0.25, 0, 0.01};  // a peak stress feels how well the cells follow the curve
For i In {1:4}
  Line(i) = {i + 1, i + 2};
EndFor
Circle(5) = {6, 1, 2};
Curve Loop(1) = {1:5};
Plane Surface(1) = {1};
Physical Surface("plate") = {1};
Physical Curve("bottom") = {1};
Physical Curve("right") = {2};
Physical Curve("left") = {4};
Mesh.ElementOrder = 2;
