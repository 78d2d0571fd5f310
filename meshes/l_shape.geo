// (-1, 1)^2 less its lower right quarter, graded towards the reentrant corner.
size = 0.4;
corner = 0.05;
Point(1) = {0, 0, 0, corner};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, size};
Point(4) = {-1, 1, 0, size};
Point(5) = {-1, -1, 0, size};
Point(6) = {0, -1, 0, size};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Surface("domain") = {1};
Physical Curve("boundary") = {1:6};
