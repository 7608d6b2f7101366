/* Adds the cells' or patches' matrices straight into the storage of the factors. Needs factors.c.

   Each unknown is multiplied by a unit that keeps it in the range of single precision. */

/* Return, for each of a row's columns, the number of its block. */
static inline const int *slots_of(Factors *f, int row)
{
    FOR_PANELS(panel, f->group_of[row]) {
        const int *columns = columns_of(f, panel), length = length_of(panel), height = panel->height;
        const int first = panel->first_block + row - panel->row;
        FOR(k, length) f->slots[columns[k]] = first + k * height;
    }
    return f->slots;
}

/* Set the units from the largest entries of some blocks. A place with no diagonal entry follows the others. */
static void choose_units(Factors *f, const double *values, size_t count, int stride)
{
    double largest[BLOCK] = {0};
    for (size_t k = 0; k < count * BLOCK; k++) largest[k % BLOCK] = fmax(largest[k % BLOCK], fabs(values[k * stride]));
    FOR(i, SIZE) f->units[i] = largest[i * SIZE + i] > 0 ? 1 / sqrt(largest[i * SIZE + i]) : 0;
    FOR(i, SIZE) if (f->units[i] == 0) {
        double coupling = 0;
        FOR(j, SIZE) coupling = fmax(coupling, largest[j * SIZE + i] * f->units[j]);
        f->units[i] = coupling > 0 ? 1 / coupling : 1;
    }
}

/* The sink of the compiler's matrix_kernel.py. */
void add_matrices(Factors *f, const double *matrices, const int *nodes, int count, const double *presence)
{
    if (f->units[0] == 0) choose_units(f, matrices, count * count, LANES);
    double units[BLOCK];
    FOR(j, SIZE) FOR(i, SIZE) units[j * SIZE + i] = f->units[i] * f->units[j];
    FOR(l, LANES) if (presence[l]) FOR(a, count) {
        const double *values = matrices + (size_t)a * count * BLOCK * LANES + l;
        const int node = nodes[a * LANES + l];
        if (f->has_border_row[node]) {
            PetscInt columns[count], row = node;
            double rows[SIZE][count][SIZE];
            FOR(b, count) {
                columns[b] = nodes[b * LANES + l];
                FOR(j, SIZE) FOR(i, SIZE) rows[i][b][j] = values[(b * BLOCK + j * SIZE + i) * LANES];
            }
            PetscCallAbort(PETSC_COMM_SELF,
                           MatSetValuesBlockedLocal(f->border, 1, &row, count, columns, rows[0][0], ADD_VALUES));
        } else if (f->blocks) {
            const int *slot = slots_of(f, f->row_of[node]);
            float *targets[count];
            FOR(b, count) {
                targets[b] = block_at(f, slot[f->row_of[nodes[b * LANES + l]]]);
                __builtin_prefetch(targets[b], 1);
            }
            FOR(b, count) FOR(k, BLOCK) targets[b][k] += (float)(values[(b * BLOCK + k) * LANES] * units[k]);
        }
    }
}

PetscErrorCode copy_border(Factors *f, const int *border_nodes, Mat border)
{
    const PetscInt *start, *nodes;
    PetscScalar *values;
    PetscInt count;
    PetscBool done;
    PetscFunctionBeginUser;
    PetscCall(MatGetRowIJ(border, 0, PETSC_FALSE, PETSC_TRUE, &count, &start, &nodes, &done));
    PetscCall(MatSeqBAIJGetArray(border, &values));
    if (count && f->units[0] == 0) choose_units(f, values, start[count], 1);
    FOR(source, count) {
        const int *slot = slots_of(f, f->row_of[border_nodes[source]]);
        for (size_t k = start[source]; k < (size_t)start[source + 1]; k++) {
            float *entries = block_at(f, slot[f->row_of[nodes[k]]]);
            FOR(j, SIZE) FOR(i, SIZE) entries[j * SIZE + i] = values[k * BLOCK + j * SIZE + i] * f->units[i] * f->units[j];
        }
    }
    PetscCall(MatSeqBAIJRestoreArray(border, &values));
    PetscCall(MatRestoreRowIJ(border, 0, PETSC_FALSE, PETSC_TRUE, &count, &start, &nodes, &done));
    PetscFunctionReturn(PETSC_SUCCESS);
}
