// Schaefer and Turek's duct with a cylinder across it, coarsely.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2.5, 0.41, 0.41};
Cylinder(2) = {0.5, 0.2, 0, 0, 0, 0.41, 0.05};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
e = 1e-3;
inlet() = Surface In BoundingBox{-e, -e, -e, e, 1, 1};
outlet() = Surface In BoundingBox{2.5 - e, -e, -e, 3, 1, 1};
cylinder() = Surface In BoundingBox{0.4, 0.1, -e, 0.6, 0.3, 1};
walls() = Surface{:};
walls() -= {inlet(), outlet(), cylinder()};
Physical Surface("inlet") = {inlet()};
Physical Surface("outlet") = {outlet()};
Physical Surface("walls") = {walls()};
Physical Surface("cylinder") = {cylinder()};
Physical Volume("fluid") = {3};
Mesh.MeshSizeMax = 0.25;
Mesh.MeshSizeFromCurvature = 8;
