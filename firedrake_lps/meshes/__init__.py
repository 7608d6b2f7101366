"""Reading and refining meshes; their levels, patches and reference cells."""
