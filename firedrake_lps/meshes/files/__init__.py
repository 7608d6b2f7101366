"""Mesh files: a reader for each format gives one plain description, which is checked and repaired in one place."""

SURFACE_REMEDY = (
    "For a flow, mesh the volume (gmsh -3) and give it a physical group, or draw a plane geometry at constant z."
)
