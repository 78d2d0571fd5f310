// The unit square: glass below y = 0.4, copper above.
size = 0.3;
Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 0.4, 0, size};
Point(4) = {1, 1, 0, size};
Point(5) = {0, 1, 0, size};
Point(6) = {0, 0.4, 0, size};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {3, 6};
Curve Loop(1) = {1, 2, 7, 6};
Curve Loop(2) = {-7, 3, 4, 5};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Physical Surface("glass") = {1};
Physical Surface("copper") = {2};
Physical Curve("bottom") = {1};
Physical Curve("top") = {4};
