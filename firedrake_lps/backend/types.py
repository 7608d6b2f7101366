"""Short names for Firedrake's and UFL's types."""

from typing import Any, TypeAlias

import firedrake as fd
import ufl

Expr: TypeAlias = ufl.core.expr.Expr

Mesh: TypeAlias = fd.MeshGeometry
Space: TypeAlias = fd.functionspaceimpl.WithGeometry
Nullspace: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis
Parameters: TypeAlias = dict[str, Any] | None  # of the form compiler
