// Three unit cubes in a row: hexahedra, then pyramids and tetrahedra, then prisms
Point(1) = {0, 0, 0, 0.6};
edge[] = Extrude{0, 1, 0}{Point{1}; Layers{2};};
face[] = Extrude{0, 0, 1}{Curve{edge[1]}; Layers{2}; Recombine;};
first[] = Extrude{1, 0, 0}{Surface{face[1]}; Layers{2}; Recombine;};
second[] = Extrude{1, 0, 0}{Surface{first[0]};};
third[] = Extrude{1, 0, 0}{Surface{second[0]}; Layers{2}; Recombine;};
Physical Surface("inlet", 1) = {face[1]};
Physical Surface("outlet", 2) = {third[0]};
Physical Surface("walls", 3) = {first[{2:5}], second[{2:5}], third[{2:5}]};
Physical Volume("porous", 8) = {first[1]};
Physical Volume("fluid", 9) = {second[1], third[1]};
