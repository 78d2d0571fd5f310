// A Z-section of 1.6 mm sheet along x, with inner radii of 2.4.
SetFactory("OpenCASCADE");
Point(1) = {0, -22, 0}; Point(2) = {0, -2.4, 0}; Point(3) = {0, 1.6, 4}; Point(4) = {0, 1.6, 32};
Point(5) = {0, 4, 34.4}; Point(6) = {0, 23.6, 34.4}; Point(7) = {0, 23.6, 36}; Point(8) = {0, 4, 36};
Point(9) = {0, 0, 32}; Point(10) = {0, 0, 4}; Point(11) = {0, -2.4, 1.6}; Point(12) = {0, -22, 1.6};
Point(13) = {0, -2.4, 4}; Point(14) = {0, 4, 32};
Line(1) = {1, 2}; Circle(2) = {2, 13, 3}; Line(3) = {3, 4}; Circle(4) = {4, 14, 5};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 8}; Circle(8) = {8, 14, 9};
Line(9) = {9, 10}; Circle(10) = {10, 13, 11}; Line(11) = {11, 12}; Line(12) = {12, 1};
Curve Loop(1) = {1:12};
Plane Surface(1) = {1};
Extrude {180, 0, 0} {Surface{1};}
Delete {Point{13, 14};}
