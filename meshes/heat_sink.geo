// Half of an aluminium heat sink with five fins, in metres. A chip heats the middle of its base.
xs[] = {0, 8, 20, 20, 18, 18, 11, 11, 9, 9, 1, 1, 0};
ys[] = {0, 0, 0, 30, 30, 4, 4, 30, 30, 4, 4, 30, 30};
For i In {1:13}
  Point(i) = {xs[i - 1] / 1000, ys[i - 1] / 1000, 0, 0.01};
EndFor
For i In {1:13}
  Line(i) = {i, i % 13 + 1};
EndFor
Curve Loop(1) = {1:13};
Plane Surface(1) = {1};
Physical Surface("metal") = {1};
Physical Curve("chip") = {1};
Physical Curve("inner") = {5:12};
Physical Curve("outer") = {3, 4};
