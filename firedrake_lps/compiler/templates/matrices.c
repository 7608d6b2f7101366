/* Building the matrices of a batch's patches, one pair of scalar components at a time. Needs lanes.h and nodes.c.

   cells is [trial function][test function]. An entry of a patch's matrix is at row * row_stride + column * column_stride.
   row_of and column_of give the patch's node of each [basis function][lane]; if null, it is the function's own number. */

static int is_same_in_all_lanes(const int *node_of, int count)
{
    int differences = 0;
    if (node_of) FOR(i, count) FOR(l, LANES) differences |= node_of[i * LANES + l] ^ node_of[i * LANES];
    return !differences;
}

#define NODE(node_of, function, lane) (long)(node_of ? node_of[(function) * LANES + (lane)] : (function))

void add_cells(lanes *matrix, int row_stride, int column_stride, const lanes *cells, int tests, int trials,
               const int *row_of, const int *column_of)
{
    if (is_same_in_all_lanes(row_of, tests) && is_same_in_all_lanes(column_of, trials))
        FOR(i, tests) FOR(j, trials)
            matrix[NODE(row_of, i, 0) * row_stride + NODE(column_of, j, 0) * column_stride] += cells[j * tests + i];
    else
        FOR(i, tests) FOR(j, trials) FOR(l, LANES)
            matrix[NODE(row_of, i, l) * row_stride + NODE(column_of, j, l) * column_stride][l] += cells[j * tests + i][l];
}

/* As add_cells for all children at once, with test and trial functions less their interpolants, which couple them. */
void add_filtered_cells(lanes *matrix, int row_stride, int column_stride, const lanes *cells, int tests, int trials,
                        const int *row_of, const int *column_of, int children, int columns,
                        const lanes *test_transfer, const lanes *trial_transfer)
{
    lanes trial[children * trials], test[children * tests];
    FOR(column, columns) {
        FOR(j, children * trials) FOR(l, LANES) trial[j][l] = column_of[j * LANES + l] == column;
        subtract_interpolant(trial, trial_transfer, trials, children, 0);
        CLEAR(test);
        FOR(j, children * trials) FOR(i, tests) test[j / trials * tests + i] += cells[(long)j * tests + i] * trial[j];
        subtract_interpolant(test, test_transfer, tests, children, 1);
        add_cells(matrix + (long)column * column_stride, row_stride, 0, test, children * tests, 1, row_of, 0);
    }
}

/* (kappa a, kappa b) = (a, b) - the moments of b times the coefficients of a's projection. Both are [node][count]. */
void subtract_projections(lanes *matrix, int row_stride, int column_stride, const lanes *moments,
                          const lanes *coefficients, int rows, int columns, int count)
{
    enum { AT_ONCE = 5 }; /* columns, which share the loads of the moments */
    FOR(i, rows) for (int first = 0; first < columns; first += AT_ONCE) {
        lanes sums[AT_ONCE] = {0};
        FOR(r, count) UNROLLED FOR(j, AT_ONCE)
            sums[j] += moments[i * count + r] * coefficients[(first + j < columns ? first + j : first) * count + r];
        UNROLLED FOR(j, AT_ONCE)
            if (first + j < columns) matrix[(long)i * row_stride + (long)(first + j) * column_stride] -= sums[j];
    }
}

/* Add the moments[basis function][count] of one child to those of the patch's nodes. */
void add_at_nodes(lanes *at_nodes, const lanes *moments, int functions, int count, const int *node_of)
{
    add_cells(at_nodes, 1, count, moments, count, functions, 0, node_of);
}
