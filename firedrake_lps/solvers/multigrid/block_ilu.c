/* ILU(0) of a rank's subdomain, with all unknowns of a node as one dense block.

   A sweep is bound by memory traffic, so the factors are single precision and stored in the order in
   which the sweeps read them: L from the first row down, U from the last row up with its inverted
   pivot behind each row. Blocks are column-major. A column is loaded as a whole SIMD vector, whose
   surplus lanes are never used.

   The cells' matrices are added straight into that storage, each unknown times a unit that keeps it in the
   range of single precision. What is factorized is D A D, with a unit diagonal. */

#include <petscmat.h>

#define SIZE $size
#define WIDTH $width
#define LANES $lanes
#define BLOCK (SIZE * SIZE)
#define FOR(index, count) for (int index = 0; index < (count); index++)

typedef float column __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));

typedef struct {
    int rows, owned_entries, cell_nodes;
    Mat border;
    const char *has_border_row;     /* for each node of the rank's cells */
    double *units;                  /* one for each place in a block; zero until the first values come */
    int *lower_start, *upper_start; /* the upper ones count rows from the last */
    int *nodes;                     /* each block's column */
    float *blocks;
    column *work;                   /* one per row; while the factors are made, it holds each column's slot */
    const int *row_of, *border_nodes;
    const int *place;               /* of each [row][unknown] in a vector's owned entries, followed by its ghosts */
    const char *is_free;            /* as [row][unknown] */
    double *scales;                 /* D, likewise; zero where the unknown is not free */
} Factors;

$factors

/* Run a statement for each block k of a row: those of L, then those of U. */
#define FOR_BLOCKS(k, row) FOR(side, 2) \
    for (int k = side ? f->upper_start[f->rows - 1 - (row)] : f->lower_start[row], \
             end = side ? f->upper_start[f->rows - (row)] : f->lower_start[(row) + 1]; k < end; k++)

static inline int *slots_of(Factors *f, int row)
{
    int *slot = (int *)f->work;
    FOR_BLOCKS(k, row) slot[f->nodes[k]] = k;
    return slot;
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

/* Add a batch of cell matrices, [row node][column node][column][row][lane], with their nodes as [node][lane]. */
void add_cells(Factors *f, const double *matrices, const int *nodes, const double *presence)
{
    const int count = f->cell_nodes;
    if (f->units[0] == 0) choose_units(f, matrices, count * count, LANES);
    double units[BLOCK];
    FOR(j, SIZE) FOR(i, SIZE) units[j * SIZE + i] = f->units[i] * f->units[j];
    FOR(a, count) FOR(l, LANES) if (presence[l]) {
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
            FOR(b, count) {
                float *block = f->blocks + (size_t)slot[f->row_of[nodes[b * LANES + l]]] * BLOCK;
                FOR(k, BLOCK) block[k] += (float)(values[(b * BLOCK + k) * LANES] * units[k]);
            }
        }
    }
}

static PetscErrorCode copy_border(Factors *f, Mat border)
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
        const int *slot = slots_of(f, f->row_of[f->border_nodes[source]]);
        for (size_t k = start[source]; k < (size_t)start[source + 1]; k++) {
            float *block = f->blocks + (size_t)slot[f->row_of[nodes[k]]] * BLOCK;
            FOR(j, SIZE) FOR(i, SIZE) block[j * SIZE + i] = values[k * BLOCK + j * SIZE + i] * f->units[i] * f->units[j];
        }
    }
    PetscCall(MatSeqBAIJRestoreArray(border, &values));
    PetscCall(MatRestoreRowIJ(border, 0, PETSC_FALSE, PETSC_TRUE, &count, &start, &nodes, &done));
    PetscFunctionReturn(PETSC_SUCCESS);
}

/* Eliminate one row in place. */
static void eliminate(Factors *f, int row)
{
    const int first_lower = f->lower_start[row], lower = f->lower_start[row + 1] - first_lower;
    const int first_upper = f->upper_start[f->rows - 1 - row], upper = f->upper_start[f->rows - row] - first_upper;
    const double *left = f->scales + row * SIZE;
    column row_blocks[1 + lower + upper][SIZE], row_scales = {0}; /* slot 0 stands for fill-in, which is dropped */
    int *slot = (int *)f->work, count = 0;
    FOR(i, SIZE) row_scales[i] = left[i];
    FOR_BLOCKS(k, row) {
        slot[f->nodes[k]] = ++count;
        const double *right = f->scales + f->nodes[k] * SIZE;
        FOR(j, SIZE) row_blocks[count][j] = load(f->blocks + (size_t)k * BLOCK, j) * row_scales * (float)right[j];
    }
    FOR(i, SIZE) if (left[i] == 0) row_blocks[count][i][i] = 1;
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
    invert(row_blocks[count], row_blocks[count]);
    FOR(k, upper) store(f->blocks + (size_t)(first_upper + k) * BLOCK, row_blocks[1 + lower + k]);
    FOR_BLOCKS(k, row) slot[f->nodes[k]] = 0;
}

PetscErrorCode factorize(Factors *f, Mat border)
{
    PetscFunctionBeginUser;
    PetscCall(copy_border(f, border));
    FOR(row, f->rows) FOR(i, SIZE) {
        const double diagonal = fabs(f->blocks[(size_t)(f->upper_start[f->rows - row] - 1) * BLOCK + i * SIZE + i]);
        f->scales[row * SIZE + i] = !f->is_free[row * SIZE + i] ? 0 : diagonal > 0 ? 1 / sqrt(diagonal) : 1;
    }
    memset(f->work, 0, sizeof(int) * f->rows);
    FOR(row, f->rows) eliminate(f, row);
    FOR(row, f->rows) FOR(i, SIZE) f->scales[row * SIZE + i] *= f->units[i];
    PetscFunctionReturn(PETSC_SUCCESS);
}

/* y = the owned part of D (LU)^-1 D (x, ghosts), and x itself where a boundary condition holds. */
void sweep(const Factors *f, const double *x, const double *ghosts, double *y)
{
    const int owned = f->owned_entries;
#define SCALED(k) (f->place[k] < 0 ? 0 : (f->place[k] < owned ? x[f->place[k]] : ghosts[f->place[k] - owned]) * f->scales[k])
    double size = 1e-150;
    FOR(k, f->rows * SIZE) size = fmax(size, fabs(SCALED(k)));
    const double inverse = 1 / size;
    FOR(row, f->rows) {
        column value = {0};
        FOR(i, SIZE) value[i] = SCALED(row * SIZE + i) * inverse;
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
        FOR(i, SIZE) if (place[i] >= 0 && place[i] < owned) y[place[i]] = scale[i] ? value[i] * size * scale[i] : x[place[i]];
    }
}
