// The unit square, fitted to the interface x = 1/2.
size = 0.3;
Point(1) = {0, 0, 0, size};
Point(2) = {0.5, 0, 0, size};
Point(3) = {1, 0, 0, size};
Point(4) = {1, 1, 0, size};
Point(5) = {0.5, 1, 0, size};
Point(6) = {0, 1, 0, size};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6};
Curve Loop(2) = {2, 3, 4, -7};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Physical Surface("left") = {1};
Physical Surface("right") = {2};
Physical Curve("interface") = {7};
Physical Curve("boundary") = {1:6};
