/* ILU(0) of a rank's subdomain, with all unknowns of a node as one dense block.

   A sweep is bound by memory traffic, so the factors are single precision and stored in the order in
   which the sweeps read them: L from the first row down, U from the last row up with its inverted
   pivot behind each row. Blocks are column-major. A column is loaded as a whole SIMD vector, whose
   surplus lanes are never used.

   What is factorized is D A D with a unit diagonal, so that any units fit the range of single precision. */

#include <petscmat.h>

#define SIZE $size
#define WIDTH $width
#define BLOCK (SIZE * SIZE)
#define FOR(index, count) for (int index = 0; index < (count); index++)

typedef float column __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));

typedef struct {
    int rows, owned;
    int *lower_start, *upper_start; /* the upper ones count rows from the last */
    int *nodes;                     /* each block's column */
    float *blocks;
    column *work;                   /* one per row */
    const int *source, *row_of;     /* each row's place among the two matrices' rows, and each node's row */
    const int *place;               /* of each [row][unknown] in a vector's owned entries, followed by its ghosts */
    double *scales;                 /* D, as [row][unknown]; zero where a boundary condition holds */
} Factors;

/* A sequential matrix's block rows: BAIJ, or AIJ where a node has one unknown. */
typedef struct {
    const PetscInt *start, *nodes;
    PetscScalar *values;
} Rows;

$factors

/* The largest entry of one unknown's row, each times its column's scale; if not scaled, its diagonal is left out. */
static double largest_entry(const Factors *f, int row, int i, const Rows *from, int source, int scaled)
{
    double largest = 0;
    for (PetscInt k = from->start[source]; k < from->start[source + 1]; k++) FOR(j, SIZE) {
        const int other = f->row_of[from->nodes[k]];
        const double scale = scaled ? f->scales[other * SIZE + j] : other != row || j != i;
        largest = fmax(largest, fabs(from->values[(size_t)k * BLOCK + j * SIZE + i]) * scale);
    }
    return largest;
}

static void scale_by_diagonal(Factors *f, int row, const Rows *from, int source)
{
    PetscInt k = from->start[source];
    while (f->row_of[from->nodes[k]] != row) k++;
    FOR(i, SIZE) {
        const double diagonal = fabs(from->values[(size_t)k * BLOCK + i * SIZE + i]);
        const int is_fixed = diagonal == 1 && largest_entry(f, row, i, from, source, 0) == 0;
        f->scales[row * SIZE + i] = is_fixed || diagonal == 0 ? 0 : 1 / sqrt(diagonal);
    }
}

/* An unknown with no diagonal entry, as an unstabilized pressure, takes its scale from those that it constrains. */
static void scale_by_neighbours(Factors *f, int row, const Rows *from, int source)
{
    FOR(i, SIZE) if (f->scales[row * SIZE + i] == 0) {
        const double largest = largest_entry(f, row, i, from, source, 1);
        f->scales[row * SIZE + i] = largest > 0 ? 1 / largest : 0;
    }
}

/* Eliminate one row, whose blocks go to the slots: those of L, then those of U, in the order of the factors. */
static void eliminate(Factors *f, int row, const Rows *from, int source, int *slot)
{
    const int first_lower = f->lower_start[row], lower = f->lower_start[row + 1] - first_lower;
    const int first_upper = f->upper_start[f->rows - 1 - row], upper = f->upper_start[f->rows - row] - first_upper;
    column row_blocks[1 + lower + upper][SIZE]; /* slot 0 stands for fill-in, which is dropped */
    memset(row_blocks, 0, sizeof row_blocks);
    FOR(k, lower) slot[f->nodes[first_lower + k]] = 1 + k;
    FOR(k, upper) slot[f->nodes[first_upper + k]] = 1 + lower + k;
    const double *left = f->scales + row * SIZE;
    for (PetscInt k = from->start[source]; k < from->start[source + 1]; k++) {
        const int other = f->row_of[from->nodes[k]];
        const double *block = from->values + (size_t)k * BLOCK, *right = f->scales + other * SIZE;
        FOR(j, SIZE) FOR(i, SIZE) row_blocks[slot[other]][j][i] = left[i] * block[j * SIZE + i] * right[j];
    }
    FOR(i, SIZE) if (left[i] == 0) row_blocks[lower + upper][i][i] = 1;
    FOR(k, lower) {
        const int back = f->rows - 1 - f->nodes[first_lower + k], pivot = f->upper_start[back + 1] - 1;
        column factor[SIZE] = {{0}};
        FOR(j, SIZE) FOR(i, SIZE) factor[j] += row_blocks[1 + k][i] * f->blocks[(size_t)pivot * BLOCK + j * SIZE + i];
        store(f->blocks + (size_t)(first_lower + k) * BLOCK, factor);
        for (int u = f->upper_start[back]; u < pivot; u++) {
            const int target = slot[f->nodes[u]];
            if (!target) continue;
            const float *block = f->blocks + (size_t)u * BLOCK;
            FOR(j, SIZE) {
                column sum = row_blocks[target][j];
                FOR(i, SIZE) sum -= factor[i] * block[j * SIZE + i];
                row_blocks[target][j] = sum;
            }
        }
    }
    invert(row_blocks[lower + upper], row_blocks[lower + upper]);
    FOR(k, upper) store(f->blocks + (size_t)(first_upper + k) * BLOCK, row_blocks[1 + lower + k]);
    FOR(k, lower) slot[f->nodes[first_lower + k]] = 0;
    FOR(k, upper) slot[f->nodes[first_upper + k]] = 0;
}

PetscErrorCode factorize(Factors *f, Mat diagonal, Mat border)
{
    const Mat matrices[2] = {diagonal, border};
    Rows rows[2];
    PetscInt count;
    PetscBool done;
    PetscFunctionBeginUser;
    FOR(m, 2) {
        PetscCall(MatGetRowIJ(matrices[m], 0, PETSC_FALSE, SIZE > 1, &count, &rows[m].start, &rows[m].nodes, &done));
        PetscCall((SIZE > 1 ? MatSeqBAIJGetArray : MatSeqAIJGetArray)(matrices[m], &rows[m].values));
    }
    int *slot = memset(f->work, 0, sizeof(int) * f->rows);
    FOR(pass, 3) FOR(row, f->rows) {
        const int m = f->source[row] >= f->owned, source = f->source[row] - m * f->owned;
        if (pass == 0) scale_by_diagonal(f, row, rows + m, source);
        if (pass == 1) scale_by_neighbours(f, row, rows + m, source);
        if (pass == 2) eliminate(f, row, rows + m, source, slot);
    }
    FOR(m, 2) {
        PetscCall((SIZE > 1 ? MatSeqBAIJRestoreArray : MatSeqAIJRestoreArray)(matrices[m], &rows[m].values));
        PetscCall(MatRestoreRowIJ(matrices[m], 0, PETSC_FALSE, SIZE > 1, &count, &rows[m].start, &rows[m].nodes, &done));
    }
    PetscFunctionReturn(PETSC_SUCCESS);
}

/* y = the owned part of D (LU)^-1 D (x, ghosts), and x itself where a boundary condition holds. */
void sweep(const Factors *f, const double *x, const double *ghosts, double *y)
{
    const int owned = f->owned * SIZE;
    double size = 1e-150;
    FOR(k, f->rows * SIZE) {
        const int place = f->place[k];
        size = fmax(size, fabs(place < owned ? x[place] : ghosts[place - owned]) * f->scales[k]);
    }
    const double inverse = 1 / size;
    FOR(row, f->rows) {
        column value = {0};
        const int *place = f->place + row * SIZE;
        const double *scale = f->scales + row * SIZE;
        FOR(i, SIZE) value[i] = (place[0] < owned ? x[place[i]] : ghosts[place[i] - owned]) * scale[i] * inverse;
        f->work[row] = value - row_product(f, f->lower_start[row], f->lower_start[row + 1]);
    }
    FOR(back, f->rows) {
        const int row = f->rows - 1 - back, pivot = f->upper_start[back + 1] - 1;
        const column rest = f->work[row] - row_product(f, f->upper_start[back], pivot);
        column value = {0};
        FOR(j, SIZE) value += load(f->blocks + (size_t)pivot * BLOCK, j) * rest[j];
        f->work[row] = value;
        const int *place = f->place + row * SIZE;
        const double *scale = f->scales + row * SIZE;
        if (place[0] < owned) FOR(i, SIZE) y[place[i]] = scale[i] ? value[i] * size * scale[i] : x[place[i]];
    }
}
