"""DOLFIN keeps a mesh's tags in files of their own, with a value for every facet."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from firedrake_lps.meshes.files.description import LARGEST_TAG, Description, Elements
from firedrake_lps.meshes.files.faces import Faces
from firedrake_lps.meshes.files.source import Source

_USUAL_NAMES = (
    "{}_facet_region",
    "{}_physical_region",
    "{}_facets",
    "{}_facet",
    "{}_facet_tags",
    "{}_boundaries",
    "{}_subdomains",
    "{}_mf",
    "facet_{}",
)


def tag_sources(source: Source, given: Sequence[Path] | None) -> list[Source]:
    """Return the given files, or else those that lie beside the mesh under a usual name."""
    if given is not None:
        return [Source(path) for path in given]
    name = Path(source.name)
    found = []
    for pattern in _USUAL_NAMES:
        paths = (source.beside(f"{pattern.format(name.stem)}{name.suffix}{packed}") for packed in ("", ".gz"))
        found += [path for path in paths if path.is_file()][:1]
    return [Source(path) for path in found]


def add_marked(description: Description, marked: Elements) -> None:
    """Add cells or facets whose tags are DOLFIN's markers. The marker of most interior facets stands for none."""
    is_tag = (marked.tags >= 0) & (marked.tags <= LARGEST_TAG)
    if marked.shape.dimension == description.dimension - 1:
        faces = Faces(description.of_dimension(description.dimension))
        numbers = faces.find(marked.corners)
        is_inner = (numbers >= 0) & ~faces.is_outer[numbers]
        values, counts = np.unique(marked.tags[is_inner], return_counts=True)
        if len(values) and counts.max() > 0.5 * np.count_nonzero(~faces.is_outer):
            is_tag &= marked.tags != values[counts.argmax()]
    description.elements.append(marked.subset(is_tag))
