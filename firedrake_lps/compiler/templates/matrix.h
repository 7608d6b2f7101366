/* Building a patch's matrix, one pair of scalar components at a time. Needs basis.h and projection.h.

   cells is [trial function][test function], one lane for each child. pair is [rows][columns] over the
   patch's distinct nodes; row_of and column_of give the node of each [basis function][child]. */

/* Takes matrices as [row node][column node][column][row][lane], their nodes as [node][lane], and whether each lane
   is present. A null presence stands for a single matrix. */
typedef void (*sink)(void *context, const double *matrices, const int *nodes, int count, const double *presence);

OUTLINE void add_cells(double *restrict pair, int columns, const lanes *restrict cells, int tests, int trials,
                       const int *restrict row_of, const int *restrict column_of)
{
    FOR(j, trials) FOR(i, tests) FOR(l, LANES)
        pair[row_of[i * LANES + l] * columns + column_of[j * LANES + l]] += cells[j * tests + i][l];
}

/* As add_cells, for test and trial functions less their interpolants, which couple the children. */
OUTLINE void add_filtered_cells(double *restrict pair, int columns, const lanes *restrict cells, int tests,
                                int trials, const int *restrict row_of, const int *restrict column_of,
                                const double *restrict test_transfer, const double *restrict trial_transfer)
{
    lanes trial[trials], test[tests];
    FOR(column, columns) {
        FOR(j, trials) FOR(l, LANES) trial[j][l] = column_of[j * LANES + l] == column;
        subtract_interpolant(trial, trial_transfer, trials, 0);
        FOR(i, tests) test[i] = splat(0);
        FOR(j, trials) FOR(i, tests) test[i] += cells[j * tests + i] * trial[j];
        subtract_interpolant(test, test_transfer, tests, 1);
        FOR(i, tests) FOR(l, LANES) pair[row_of[i * LANES + l] * columns + column] += test[i][l];
    }
}

/* Add the moments of one basis function's operand, given times the measure, to moments[count][nodes]. */
OUTLINE void add_moments(double *restrict moments, int nodes, const lanes *restrict operand,
                         lanes (*restrict basis)[ROW], int count, const int *restrict node_of)
{
    FOR(r, count) {
        lanes sum = {0};
        FOR(q, POINTS) sum += operand[q] * basis[r][q];
        FOR(l, LANES) moments[r * nodes + node_of[l]] += sum[l];
    }
}

/* (kappa a, kappa b) = (a, b) - the sum of the products of their moments. */
OUTLINE void subtract_moments(double *restrict pair, int rows, int columns, const double *restrict test,
                              const double *restrict trial, int count)
{
    FOR(i, rows) FOR(r, count) FOR(j, columns) pair[i * columns + j] -= test[r * rows + i] * trial[r * columns + j];
}

/* The same two steps where each lane is a patch. The moments are [basis function][count]. */
OUTLINE void cell_moments(lanes *restrict moments, const lanes *restrict operand, lanes (*restrict basis)[ROW], int count)
{
    FOR(r, count) moments[r] = splat(0);
    FOR(q, POINTS) FOR(r, count) moments[r] += operand[q] * basis[r][q];
}

OUTLINE void subtract_cell_moments(lanes *restrict cells, int tests, int trials, const lanes *restrict test,
                                   const lanes *restrict trial, int count)
{
    FOR(j, trials) FOR(i, tests) FOR(r, count) cells[j * tests + i] -= test[i * count + r] * trial[j * count + r];
}

/* Move pair into a matrix whose components are interleaved. */
OUTLINE void place_pair(double *restrict matrix, int row_stride, int column_stride, double *restrict pair, int rows,
                        int columns)
{
    FOR(i, rows) FOR(j, columns) matrix[i * row_stride + j * column_stride] = pair[i * columns + j];
    memset(pair, 0, sizeof(double) * rows * columns);
}

/* Move cells into matrices that stay apart, lane by lane.
   row_of and column_of may be null if each basis function has the node of its own number. */
OUTLINE void place_cells(lanes *restrict matrices, int row_stride, int column_stride, const lanes *restrict cells,
                         int tests, int trials, const int *row_of, const int *column_of)
{
    FOR(j, trials) FOR(i, tests) {
        if (!row_of && !column_of) matrices[i * row_stride + j * column_stride] = cells[j * tests + i];
        else FOR(l, LANES) {
            const int row = row_of ? row_of[i * LANES + l] : i, column = column_of ? column_of[j * LANES + l] : j;
            matrices[row * row_stride + column * column_stride][l] = cells[j * tests + i][l];
        }
    }
}
