"""From a mesh file or a coarse mesh to one with patches and multigrid levels."""
