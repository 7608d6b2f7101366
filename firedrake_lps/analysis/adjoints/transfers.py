"""`prolong` on the tape."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc
from pyadjoint import Block, get_working_tape

from firedrake_lps import backend
from firedrake_lps.analysis.adjoints.blocks import ReplayedBlock
from firedrake_lps.assembly.arrays import holding


def apply(function: Callable[..., None], matrix: PETSc.Mat, source: fd.Function, target: fd.Function) -> None:
    """Set one Function to a matrix times another, and record that."""
    get_working_tape().add_block(block := _ProductBlock())
    block.matrix = matrix
    block.add_dependency(source)
    function(matrix, source, target)
    block.add_output(target.create_block_variable())


class _ProductBlock(Block):
    matrix: PETSc.Mat

    def recompute_component(self, inputs: list[Any], variable: Any, idx: int, prepared: None) -> Any:
        with inputs[0].dat.vec_ro as x:
            self.matrix.mult(x, y := self.matrix.createVecLeft())
        return backend.as_checkpoint(holding(variable.output.function_space(), y.array_r))

    def evaluate_adj_component(self, inputs: Any, seeds: list[Any], variable: Any, idx: int, prepared: None) -> Any:
        with seeds[0].dat.vec_ro as y:
            self.matrix.multTranspose(y, x := self.matrix.createVecRight())
        return holding(variable.output.function_space().dual(), x.array_r)

    evaluate_tlm_component = evaluate_hessian_component = ReplayedBlock.evaluate_tlm_component
