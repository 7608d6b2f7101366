/* ILU(0) of a rank's diagonal block, with all unknowns of a node as one dense block.

   A sweep is bound by memory traffic, so the factors are single precision and stored in the order in
   which the sweeps read them: L from the first row down, U from the last row up with its inverted
   pivot behind each row. Blocks are column-major. A column is loaded as a whole SIMD vector, whose
   surplus lanes are never used. */

#include <petscmat.h>

#define SIZE $size
#define WIDTH $width
#define BLOCK (SIZE * SIZE)
#define FOR(index, count) for (int index = 0; index < (count); index++)

typedef float column __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));

typedef struct {
    int rows;
    int *lower_start, *upper_start; /* the upper ones count rows from the last */
    int *nodes;                     /* each block's column */
    float *blocks;
    column *work;                   /* one per node */
} Factors;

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

/* Lay out the factors for the sorted block rows start and nodes. Return the longest row. */
static int lay_out(Factors *f, const PetscInt *start, const PetscInt *nodes)
{
    int next = 0, longest = 0;
    FOR(row, f->rows) {
        f->lower_start[row] = next;
        for (PetscInt k = start[row]; nodes[k] < row; k++) f->nodes[next++] = nodes[k];
        longest = PetscMax(longest, start[row + 1] - start[row]);
    }
    f->lower_start[f->rows] = next;
    FOR(back, f->rows) {
        const int row = f->rows - 1 - back;
        f->upper_start[back] = next;
        for (PetscInt k = start[row + 1] - 1; k >= start[row] && nodes[k] >= row; k--) f->nodes[next++] = nodes[k];
    }
    f->upper_start[f->rows] = next;
    return longest;
}

static void eliminate(Factors *f, const PetscInt *start, const PetscInt *nodes, const double *values, int *slot)
{
    const int spare = lay_out(f, start, nodes); /* the slot that swallows fill-in */
    column row_blocks[spare + 1][SIZE];
    FOR(node, f->rows) slot[node] = spare;
    FOR(row, f->rows) {
        const int length = start[row + 1] - start[row], lower = f->lower_start[row + 1] - f->lower_start[row];
        memset(row_blocks, 0, sizeof row_blocks);
        FOR(k, length) {
            slot[nodes[start[row] + k]] = k;
            FOR(j, SIZE) FOR(i, SIZE) row_blocks[k][j][i] = values[(size_t)(start[row] + k) * BLOCK + j * SIZE + i];
        }
        FOR(k, lower) {
            const int back = f->rows - 1 - nodes[start[row] + k], pivot = f->upper_start[back + 1] - 1;
            column factor[SIZE] = {{0}};
            FOR(j, SIZE) FOR(i, SIZE) factor[j] += row_blocks[k][i] * f->blocks[(size_t)pivot * BLOCK + j * SIZE + i];
            store(f->blocks + (size_t)(f->lower_start[row] + k) * BLOCK, factor);
            for (int u = f->upper_start[back]; u < pivot; u++) {
                column *target = row_blocks[slot[f->nodes[u]]];
                const float *upper = f->blocks + (size_t)u * BLOCK;
                FOR(j, SIZE) {
                    column sum = target[j];
                    FOR(i, SIZE) sum -= factor[i] * upper[j * SIZE + i];
                    target[j] = sum;
                }
            }
        }
        invert(row_blocks[lower], row_blocks[lower]);
        float *upper = f->blocks + (size_t)f->upper_start[f->rows - 1 - row] * BLOCK;
        FOR(k, length - lower) store(upper + k * BLOCK, row_blocks[length - 1 - k]);
        FOR(k, length) slot[nodes[start[row] + k]] = spare;
    }
}

/* matrix is sequential: BAIJ, or AIJ where a node has one unknown. */
PetscErrorCode factorize(Factors *f, Mat matrix)
{
    const PetscInt *start, *nodes;
    PetscInt rows;
    PetscBool done;
    PetscScalar *values;
    PetscFunctionBeginUser;
    PetscCall(MatGetRowIJ(matrix, 0, PETSC_FALSE, SIZE > 1, &rows, &start, &nodes, &done));
    PetscCall((SIZE > 1 ? MatSeqBAIJGetArray : MatSeqAIJGetArray)(matrix, &values));
    eliminate(f, start, nodes, values, (int *)f->work);
    PetscCall((SIZE > 1 ? MatSeqBAIJRestoreArray : MatSeqAIJRestoreArray)(matrix, &values));
    PetscCall(MatRestoreRowIJ(matrix, 0, PETSC_FALSE, SIZE > 1, &rows, &start, &nodes, &done));
    PetscFunctionReturn(PETSC_SUCCESS);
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

/* y = (LU)^-1 x. order gives the place of each [node][unknown] in x and y. */
void sweep(const Factors *f, const int *order, const double *x, double *y)
{
    FOR(row, f->rows) {
        column value = {0};
        FOR(i, SIZE) value[i] = x[order[row * SIZE + i]];
        f->work[row] = value - row_product(f, f->lower_start[row], f->lower_start[row + 1]);
    }
    FOR(back, f->rows) {
        const int row = f->rows - 1 - back, pivot = f->upper_start[back + 1] - 1;
        const column rest = f->work[row] - row_product(f, f->upper_start[back], pivot);
        column value = {0};
        FOR(j, SIZE) value += load(f->blocks + (size_t)pivot * BLOCK, j) * rest[j];
        f->work[row] = value;
        FOR(i, SIZE) y[order[row * SIZE + i]] = value[i];
    }
}
