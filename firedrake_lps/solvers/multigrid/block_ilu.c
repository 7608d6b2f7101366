/* An incomplete LU factorization of a rank's subdomain, with all unknowns of a node as one dense block.

   A sweep is bound by memory traffic, so the factors are single precision, or half if the processor and their range
   allow. They are stored in the order in which the sweeps read them: L from the first row down, U from the last row up with its inverted
   pivot behind each row.

   The cells' or patches' matrices are added straight into that storage, each unknown times a unit that keeps it in the
   range of single precision. What is factorized is D A D, with a unit diagonal. */

#include <petscmat.h>

#define SIZE $size
#define WIDTH $width
#define BLOCK (SIZE * SIZE)
#define SPARE 8          /* slots for the fill-in, which is dropped; with one, each sum would wait for the last */
#define LARGEST_HALF 256 /* the inverse of a larger entry would lose its digits in half precision */
#define CACHE_LINE 64
#define AHEAD 2048       /* bytes, by which a sweep asks for its factors before it needs them */
#define FOR(index, count) for (int index = 0; index < (count); index++)

$blocks

typedef struct {
    int rows, owned_entries, entries, may_halve, is_half;
    Mat border;
    const char *has_border_row;     /* for each node of the rank's cells */
    double *units;                  /* one for each place in a block; zero until the first values come */
    int *lower_start, *upper_start; /* the upper ones count rows from the last */
    int *nodes;                     /* each block's column */
    float *blocks;
    column *work;                   /* one per row; while the factors are made, it holds D */
    const int *row_of;
    const int *place;               /* of each [row][unknown] among the entries; one past them if it is not free */
    double *scales;                 /* D, for a vector's owned entries and then its ghosts; zero where not free */
    float *scaled;                  /* such a vector times D */
    int *slots;                     /* for each column, where the row at hand has its block */
} Factors;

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

INLINE float *block_at(const Factors *f, int k) { return f->blocks + (size_t)k * BLOCK; }

/* Add block k times x to a sum. */
INLINE terms add_term(terms sum, const Factors *f, int k, column x, int is_half)
{
    if (is_half) return add_half_product(sum, (const half *)f->blocks + (size_t)k * BLOCK, x);
    return add_single_product(sum, block_at(f, k), x);
}

/* The sum of blocks first to last - 1 times the work vector. Two sums hide the latency of the additions. */
INLINE column row_product(const Factors *f, int first, int last, int is_half)
{
    const size_t block_bytes = BLOCK * (is_half ? sizeof(half) : sizeof(float));
    terms even = no_terms, odd = no_terms;
    int k = first;
    for (; k + 1 < last; k += 2) {
        for (size_t byte = 0; byte < 2 * block_bytes; byte += CACHE_LINE)
            __builtin_prefetch((const char *)f->blocks + k * block_bytes + byte + AHEAD);
        even = add_term(even, f, k, f->work[f->nodes[k]], is_half);
        odd = add_term(odd, f, k + 1, f->work[f->nodes[k + 1]], is_half);
    }
    if (k < last) even = add_term(even, f, k, f->work[f->nodes[k]], is_half);
    return total(even, odd);
}

/* Run a statement for each block k of a row: those of L, then those of U. */
#define FOR_BLOCKS(k, row) FOR(side, 2) \
    for (int k = side ? f->upper_start[f->rows - 1 - (row)] : f->lower_start[row], \
             end = side ? f->upper_start[f->rows - (row)] : f->lower_start[(row) + 1]; k < end; k++)

static inline int *slots_of(Factors *f, int row)
{
    FOR_BLOCKS(k, row) f->slots[f->nodes[k]] = k;
    return f->slots;
}

static inline void prefetch_row(const Factors *f, int row)
{
    const int *starts[] = {f->lower_start + row, f->upper_start + f->rows - 1 - row};
    FOR(side, 2) {
        const char *end = (const char *)block_at(f, starts[side][1]);
        for (const char *line = (const char *)block_at(f, *starts[side]); line < end; line += CACHE_LINE)
            __builtin_prefetch(line, 1);
    }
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
            if (a + 1 < count) prefetch_row(f, f->row_of[nodes[(a + 1) * LANES + l]]);
            const int *slot = slots_of(f, f->row_of[node]);
            FOR(b, count) {
                float *entries = block_at(f, slot[f->row_of[nodes[b * LANES + l]]]);
                FOR(k, BLOCK) entries[k] += (float)(values[(b * BLOCK + k) * LANES] * units[k]);
            }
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

/* Eliminate one row in place, and return its largest entry. */
static float eliminate(Factors *f, int row)
{
    const int first_lower = f->lower_start[row], lower = f->lower_start[row + 1] - first_lower;
    const int first_upper = f->upper_start[f->rows - 1 - row], upper = f->upper_start[f->rows - row] - first_upper;
    block own[SPARE + lower + upper];
    FOR(k, SPARE) own[k] = zero;
    int count = SPARE - 1;
    FOR_BLOCKS(k, row) {
        f->slots[f->nodes[k]] = ++count;
        own[count] = scale_rows(f->work[row], add_scaled(zero, load(block_at(f, k)), f->work[f->nodes[k]]));
    }
    FOR(k, lower) {
        const int back = f->rows - 1 - f->nodes[first_lower + k], pivot = f->upper_start[back + 1] - 1;
        const block factor = add_product(zero, 1, own[SPARE + k], load(block_at(f, pivot)));
        store(block_at(f, first_lower + k), factor);
        for (int u = f->upper_start[back]; u < pivot; u++) {
            block *target = own + f->slots[f->nodes[u]];
            *target = add(*target, add_product(zero, -1, factor, load(block_at(f, u))));
        }
    }
    FOR(k, upper) store(block_at(f, first_upper + k), own[SPARE + lower + k]);
    float *pivot = block_at(f, first_upper + upper - 1);
    FOR(i, SIZE) if (f->work[row][i] == 0) pivot[i * SIZE + i] = 1;
    invert(pivot);
    FOR_BLOCKS(k, row) f->slots[f->nodes[k]] = f->nodes[k] % SPARE;
    float largest = 0;
    FOR(k, lower * BLOCK) largest = fmaxf(largest, fabsf(block_at(f, first_lower)[k]));
    FOR(k, upper * BLOCK) largest = fmaxf(largest, fabsf(block_at(f, first_upper)[k]));
    return largest;
}

void factorize(Factors *f)
{
    FOR(row, f->rows) FOR(i, SIZE) {
        const int place = f->place[row * SIZE + i];
        const float diagonal = fabsf(block_at(f, f->upper_start[f->rows - row] - 1)[i * SIZE + i]);
        f->work[row][i] = place == f->entries ? 0 : diagonal > 0 ? 1 / sqrtf(diagonal) : 1;
        f->scales[place] = f->work[row][i] * f->units[i];
    }
    FOR(row, f->rows) f->slots[row] = row % SPARE;
    float largest = 0;
    FOR(row, f->rows) {
        if (row + 1 < f->rows) prefetch_row(f, row + 1);
        largest = fmaxf(largest, eliminate(f, row));
    }
    f->is_half = HAS_HALF && f->may_halve && largest < LARGEST_HALF;
    if (f->is_half) halve(f->blocks, (size_t)f->upper_start[f->rows] * BLOCK);
}

/* scaled <- (LU)^-1 scaled */
INLINE void substitute(const Factors *f, int is_half)
{
    FOR(row, f->rows) {
        column value = {0};
        FOR(i, SIZE) value[i] = f->scaled[f->place[row * SIZE + i]];
        f->work[row] = value - row_product(f, f->lower_start[row], f->lower_start[row + 1], is_half);
    }
    FOR(back, f->rows) {
        const int row = f->rows - 1 - back, pivot = f->upper_start[back + 1] - 1;
        const column rest = f->work[row] - row_product(f, f->upper_start[back], pivot, is_half);
        const column value = f->work[row] = total(add_term(no_terms, f, pivot, rest, is_half), no_terms);
        FOR(i, SIZE) f->scaled[f->place[row * SIZE + i]] = value[i];
    }
}

/* y = the owned part of D (LU)^-1 D (x, ghosts), and x itself where a boundary condition holds. */
void sweep(const Factors *f, const double *restrict x, const double *restrict ghosts, double *restrict y)
{
    const int owned = f->owned_entries, others = f->entries - owned;
    const double *restrict scales = f->scales;
    float *scaled = f->scaled;
    double size = 1e-150;
    FOR(k, owned) size = fmax(size, fabs(x[k] * scales[k]));
    FOR(k, others) size = fmax(size, fabs(ghosts[k] * scales[owned + k]));
    const double inverse = 1 / size;
    FOR(k, owned) scaled[k] = x[k] * scales[k] * inverse;
    FOR(k, others) scaled[owned + k] = ghosts[k] * scales[owned + k] * inverse;
    scaled[f->entries] = 0;
    if (HAS_HALF && f->is_half) substitute(f, 1);
    else substitute(f, 0);
    FOR(k, owned) y[k] = scales[k] ? scaled[k] * size * scales[k] : x[k];
}
