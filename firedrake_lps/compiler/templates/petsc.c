/* Adding each lane's matrix to a PETSc matrix, whose indices may be wider than ours. Needs lanes.h. */

#include <petscmat.h>

/* The nodes are [node][lane]. Each stands for a whole block if its component is negative, and else for that one. */
void add_to_matrix(void *matrix, const lanes *entries, const lanes *presence,
                   int rows, const int *row_nodes, int row_size, int row_component,
                   int columns, const int *column_nodes, int column_size, int column_component)
{
    const int is_blocked = row_component < 0;
    const long count = (long)rows * columns * (is_blocked ? row_size * column_size : 1);
    PetscInt row_indices[rows], column_indices[columns];
    PetscScalar *values;
    PetscCallAbort(PETSC_COMM_SELF, PetscMalloc1(count, &values));
    FOR(l, LANES) if ((*presence)[l]) {
        FOR(i, rows) row_indices[i] = row_nodes[i * LANES + l];
        FOR(j, columns) column_indices[j] = column_nodes[j * LANES + l];
        if (!is_blocked) {
            FOR(i, rows) row_indices[i] = row_indices[i] * row_size + row_component;
            FOR(j, columns) column_indices[j] = column_indices[j] * column_size + column_component;
        }
        for (long k = 0; k < count; k++) values[k] = entries[k][l];
        PetscCallAbort(PETSC_COMM_SELF, (is_blocked ? MatSetValuesBlockedLocal : MatSetValuesLocal)(
                                            matrix, rows, row_indices, columns, column_indices, values, ADD_VALUES));
    }
    PetscCallAbort(PETSC_COMM_SELF, PetscFree(values));
}
