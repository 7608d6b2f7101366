// An aluminium fin on the floor of an air duct, in millimetres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 120, 30};
Rectangle(2) = {30, 0, 0, 4, 15};
BooleanFragments{Surface{1, 2}; Delete;}{}
Physical Surface("fin") = {2};
Physical Surface("air") = {3};
Physical Curve("inlet") = Curve In BoundingBox{-1, -1, -1, 1, 31, 1};
Physical Curve("outlet") = Curve In BoundingBox{119, -1, -1, 121, 31, 1};
Physical Curve("chip") = Curve In BoundingBox{29, -1, -1, 35, 1, 1};
Physical Curve("floor") = {Curve In BoundingBox{-1, -1, -1, 31, 1, 1}, Curve In BoundingBox{33, -1, -1, 121, 1, 1}};
Physical Curve("case") = Curve In BoundingBox{-1, 29, -1, 121, 31, 1};
Mesh.MeshSizeMax = 4;
MeshSize{PointsOf{Surface{2};}} = 1.5;
