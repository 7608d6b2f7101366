/* Adding a patch's block to a PETSc matrix, whose indices may be wider than ours. */

#include <petscmat.h>

OUTLINE void add_to_matrix(Mat matrix, int rows, const int *row_nodes, int columns, const int *column_nodes,
                           int stride, const double *block)
{
    PetscInt row_indices[rows], column_indices[columns];
    FOR(i, rows) row_indices[i] = row_nodes[i * stride];
    FOR(j, columns) column_indices[j] = column_nodes[j * stride];
    PetscCallAbort(PETSC_COMM_SELF,
                   MatSetValuesBlockedLocal(matrix, rows, row_indices, columns, column_indices, block, ADD_VALUES));
}
