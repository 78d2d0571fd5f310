// A flat lid, a hundred times as long as it is thick.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 120, 80, 1.2};
