// The same channel with cells of one size.
Include "channel.geo";
Mesh.MeshSizeMax = 0.05;
Mesh.MeshSizeFromCurvature = 0;
