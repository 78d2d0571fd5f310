// The three-phase induction motor of TEAM problem 30a, in metres, within a circle of air.
SetFactory("OpenCASCADE");
radii[] = {0.02, 0.03, 0.032, 0.052, 0.057, 0.2};
For n In {0 : 5}
  Disk(1 + n) = {0, 0, 0, radii[n]};
EndFor
For n In {0 : 5}
  Point(100 + 2 * n) = {0.032, 0, 0};
  Point(101 + 2 * n) = {0.052, 0, 0};
  line = newc;
  Line(line) = {100 + 2 * n, 101 + 2 * n};
  Rotate {{0, 0, 1}, {0, 0, 0}, n * Pi / 3 - Pi / 8} {Curve{line};}
  side = newc;
  Point(200 + 2 * n) = {0.032, 0, 0};
  Point(201 + 2 * n) = {0.052, 0, 0};
  Line(side) = {200 + 2 * n, 201 + 2 * n};
  Rotate {{0, 0, 1}, {0, 0, 0}, n * Pi / 3 + Pi / 8} {Curve{side};}
  sides[] += {line, side};
EndFor
BooleanFragments{Surface{1 : 6}; Curve{sides[]}; Delete;}{}
