/* What both smoothers do with their factors. Needs SIZE, BLOCK, FOR, column and Factors. */

static inline column load(const float *block, int j) { return *(const column *)(block + j * SIZE); }

static inline void store(float *block, const column *columns)
{
    FOR(j, SIZE) FOR(i, SIZE) block[j * SIZE + i] = columns[j][i];
}

/* Gauss-Jordan with column pivoting: the pressure's diagonal entry may be tiny. */
static void invert(const column *block, column *inverse)
{
    double a[SIZE][2 * SIZE];
    FOR(j, SIZE) FOR(i, SIZE) { a[j][i] = block[j][i]; a[j][SIZE + i] = i == j; }
    FOR(k, SIZE) {
        int best = k;
        for (int j = k + 1; j < SIZE; j++) if (fabs(a[j][k]) > fabs(a[best][k])) best = j;
        const double scale = 1 / a[best][k];
        FOR(i, 2 * SIZE) { const double x = a[best][i] * scale; a[best][i] = a[k][i]; a[k][i] = x; }
        FOR(j, SIZE) if (j != k) {
            const double factor = a[j][k];
            FOR(i, 2 * SIZE) a[j][i] -= factor * a[k][i];
        }
    }
    FOR(j, SIZE) FOR(i, SIZE) inverse[j][i] = a[j][SIZE + i];
}

/* Lay out the factors for the sorted block rows start and nodes. */
void lay_out(Factors *f, const int *start, const int *nodes)
{
    int next = 0;
    FOR(row, f->rows) {
        f->lower_start[row] = next;
        for (int k = start[row]; nodes[k] < row; k++) f->nodes[next++] = nodes[k];
    }
    f->lower_start[f->rows] = next;
    FOR(back, f->rows) {
        const int row = f->rows - 1 - back;
        f->upper_start[back] = next;
        for (int k = start[row + 1] - 1; k >= start[row] && nodes[k] >= row; k--) f->nodes[next++] = nodes[k];
    }
    f->upper_start[f->rows] = next;
}

/* The sum of blocks first to last - 1 times the work vector. */
static inline column row_product(const Factors *f, int first, int last)
{
    column sum[SIZE] = {{0}};
    for (int k = first; k < last; k++) {
        const float *block = f->blocks + (size_t)k * BLOCK, *x = (const float *)(f->work + f->nodes[k]);
        FOR(j, SIZE) sum[j] += load(block, j) * x[j];
    }
    for (int j = 1; j < SIZE; j++) sum[0] += sum[j];
    return sum[0];
}
