"""FInAT's elements."""

from typing import Any

import finat
from finat.element_factory import create_element

from firedrake_lps.backend.types import Space

_SCALAR_ELEMENTS: dict[Any, Any] = {}


def is_real(holder: Any) -> bool:
    """Return whether a space, or a function in it, has one value for the whole mesh."""
    return holder.ufl_element().family() == "Real"


def has_reals(space: Space) -> bool:
    """Return whether a space has a field in the Real space."""
    return any(map(is_real, space))


def scalar_ufl_element(space: Space) -> Any:
    """Return the UFL element of one component of a plain space."""
    element = space.ufl_element()
    return element.sub_elements[0] if element.sub_elements else element


def scalar_element(space: Space) -> Any:
    """Return the FInAT element of one component of `space`: for equal elements, the same object.

    FInAT elements compare by identity, and Firedrake's cache of them is weak. So without this, the
    garbage collector would decide which are equal, and differently on each rank.
    """
    description = scalar_ufl_element(space)
    if description not in _SCALAR_ELEMENTS:
        element = create_element(description) if is_real(space) else space.finat_element
        _SCALAR_ELEMENTS[description] = getattr(element, "base_element", element)
    return _SCALAR_ELEMENTS[description]


def enriched_parts(element: Any) -> tuple[Any, ...]:
    """Return the elements that an enriched UFL element is the sum of; none for any other."""
    return getattr(element, "_elements", ())


def has_reference_basis(element: Any) -> bool:
    """Return whether one table serves a FInAT element on every cell: not so for Argyris or Quadrature."""
    return not isinstance(element, finat.physically_mapped.NeedsCoordinateMappingElement | finat.QuadratureElement)
