// A steel plate, 2 m by 1 m, with a block of glass set into its upper edge.
size = 0.25;
xs[] = {0, 2, 2, 1.4, 0.6, 0, 0.6, 1.4};
ys[] = {0, 0, 1, 1, 1, 1, 0.5, 0.5};
For i In {1:8}
  Point(i) = {xs[i - 1], ys[i - 1], 0, size};
EndFor
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {5, 7};
Line(8) = {7, 8};
Line(9) = {8, 4};
Curve Loop(1) = {1, 2, 3, -9, -8, -7, 5, 6};
Curve Loop(2) = {4, 7, 8, 9};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Physical Surface("steel") = {1};
Physical Surface("glass") = {2};
Physical Curve("bottom") = {1};
Physical Curve("top") = {3, 4, 5};
