// A vertical section through a sandy aquifer, 100 long and 40 deep, with a lens of clay.
// Mesh it with: gmsh -2 aquifer.geo

size = 2.8;

Point(1) = {0, 0, 0, size};
Point(2) = {100, 0, 0, size};
Point(3) = {100, 40, 0, size};
Point(4) = {0, 40, 0, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};

// The lens: an ellipse about (50, 20) with half-axes 20 and 7, meshed more finely.
Point(5) = {50, 20, 0};
Point(6) = {70, 20, 0, 0.75 * size};
Point(7) = {50, 27, 0, 0.75 * size};
Point(8) = {30, 20, 0, 0.75 * size};
Point(9) = {50, 13, 0, 0.75 * size};
Ellipse(5) = {6, 5, 6, 7};
Ellipse(6) = {7, 5, 8, 8};
Ellipse(7) = {8, 5, 8, 9};
Ellipse(8) = {9, 5, 6, 6};
Curve Loop(2) = {5:8};

// Both surfaces use loop 2, so they share their nodes along it.
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

// A case file refers to these names.
Physical Surface("sand", 1) = {1};
Physical Surface("clay", 2) = {2};
Physical Curve("inlet", 3) = {4};
Physical Curve("outlet", 4) = {2};
Physical Curve("walls", 5) = {1, 3};
