/* The matrices of the lines of nodes in a tensor-product cell whose quadrature points are its nodes. Needs lanes.h. */

typedef void (*Sink)(void *context, const lanes *matrices, const int *nodes, int count, const lanes *presence);

/* A term of the form, with the order of the derivatives along its axis. Its coefficient is a row of the results. */
typedef struct { int axis, entry, row, test_order, trial_order; } Term;

/* derivatives is [order][point][node], and matrix has `block` entries for each pair of nodes. */
static void add_term(lanes *restrict matrix, int block, Term term, const lanes *coefficient, int step,
                     const double *derivatives, int count)
{
    const double *test = derivatives + term.test_order * count * count, *trial = derivatives + term.trial_order * count * count;
    FOR(q, count) FOR(i, count) if (test[q * count + i]) {
        const lanes factor = test[q * count + i] * coefficient[q * step];
        if (!term.trial_order) matrix[(i * count + q) * block] += factor;
        else FOR(j, count) matrix[(i * count + j) * block] += trial[q * count + j] * factor;
    }
}

/* Hand each line's matrix to the sink: a function, and then its context. */
void add_lines(void *const *sink, int block, const lanes *results, int row, const int *terms, int term_count,
               const double *derivatives, int count, int dimension, const int *nodes, const lanes *presence)
{
    const int lines = dimension == 3 ? count * count : count;
    lanes matrix[count * count * block];
    int own_nodes[count][LANES];
    for (int axis = 0, step = lines; axis < dimension; axis++, step /= count) FOR(line, lines) {
        const int first = line / step * step * count + line % step;
        CLEAR(matrix);
        FOR(t, term_count) {
            const Term term = ((const Term *)terms)[t];
            if (term.axis == axis)
                add_term(matrix + term.entry, block, term, results + term.row * row + first, step, derivatives, count);
        }
        FOR(i, count) FOR(l, LANES) own_nodes[i][l] = nodes[(first + i * step) * LANES + l];
        ((Sink)sink[0])(sink[1], matrix, own_nodes[0], count, presence);
    }
}
