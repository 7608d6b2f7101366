/* An incomplete LU factorization of a rank's subdomain, with all unknowns of a node as one dense block.

   Neighbouring rows with the same columns form a group, which shares its indices, and whose pivot is inverted as a whole.
   The pattern must be symmetric, so that a row has all of a group's columns or none.

   A sweep is bound by memory traffic, so the factors are single precision, or half if the processor and their range
   allow. They are stored in the order in which the sweeps read them: L from the first group down, then U from the last
   group up. U's columns go from right to left, so it ends with the inverted pivot.

   The cells' or patches' matrices are added straight into that storage, each unknown times a unit that keeps it in the
   range of single precision. What is factorized is D A D, with a unit diagonal. */

#include <petscmat.h>

#define SIZE $size
#define WIDTH $width
#define BLOCK (SIZE * SIZE)
#define TALLEST 3        /* group; the sums of more rows would not fit in the registers */
#define LARGEST_HALF 256 /* the inverse of a larger entry would lose its digits in half precision */
#define CACHE_LINE 64
#define AHEAD 2048       /* bytes, by which a sweep asks for its factors before it needs them */
#define FOR(index, count) for (int index = 0; index < (count); index++)
#define WITH_CONSTANT(name, height, statement) \
    if ((height) == 1) { enum { name = 1 }; statement; } \
    else if ((height) == 2) { enum { name = 2 }; statement; } \
    else { enum { name = TALLEST }; statement; }

$blocks

/* A group's part of L or of U. Its blocks are [column][row], and it ends where the next panel begins. */
typedef struct { int row, height, first_column, first_block; } Panel;

typedef struct {
    int rows, groups, owned_entries, entries, may_halve, is_half;
    Mat border;
    const char *has_border_row;     /* for each node of the rank's cells */
    double *units;                  /* one for each place in a block; zero until the first values come */
    int *group_of;                  /* each row */
    Panel *panels;                  /* and one that marks their end */
    int *columns;
    float *blocks;
    column *work;                   /* one per row; while the factors are made, it holds D */
    const int *row_of;
    const int *place;               /* of each [row][unknown] among the entries; one past them if it is not free */
    double *scales;                 /* D, for a vector's owned entries and then its ghosts; zero where not free */
    float *scaled;                  /* such a vector times D */
    int *slots;                     /* for each column, where the group at hand has its blocks */
} Factors;

INLINE Panel *lower_panel(const Factors *f, int group) { return f->panels + group; }
INLINE Panel *upper_panel(const Factors *f, int group) { return f->panels + 2 * f->groups - 1 - group; }
INLINE const int *columns_of(const Factors *f, const Panel *panel) { return f->columns + panel->first_column; }
INLINE int length_of(const Panel *panel) { return panel[1].first_column - panel->first_column; }
INLINE float *block_at(const Factors *f, int k) { return f->blocks + (size_t)k * BLOCK; }

/* The number of the block in a row and a column of the pivot, which ends an upper panel. */
INLINE int pivot_block(const Panel *upper, int height, int r, int c) { return upper[1].first_block - (c + 1) * height + r; }

/* Run a statement for a group's two panels. */
#define FOR_PANELS(panel, group) FOR(side, 2) \
    for (const Panel *panel = side ? upper_panel(f, group) : lower_panel(f, group); panel; panel = 0)

/* Find the groups of the sorted block rows start and nodes, and return how many indices they need. */
int find_groups(Factors *f, const int *start, const int *nodes)
{
    int first = 0, indices = 0;
    f->groups = 0;
    FOR(row, f->rows) {
        const int count = start[row + 1] - start[row];
        const int may_join = row > 0 && row - first < TALLEST && count == start[first + 1] - start[first];
        if (!may_join || memcmp(nodes + start[row], nodes + start[first], count * sizeof(int))) {
            first = row;
            indices += count;
            f->groups++;
        }
        f->group_of[row] = f->groups - 1;
    }
    return indices;
}

/* Lay out the panels of those groups. */
void lay_out(Factors *f, const int *start, const int *nodes)
{
    for (int row = f->rows - 1; row >= 0; row--) {
        Panel *lower = lower_panel(f, f->group_of[row]);
        *lower = *upper_panel(f, f->group_of[row]) = (Panel){row, lower->height + 1};
    }
    FOR(number, 2 * f->groups) {
        Panel *panel = f->panels + number;
        const int row = panel->row;
        int next = panel->first_column;
        if (number < f->groups) for (int k = start[row]; nodes[k] < row; k++) f->columns[next++] = nodes[k];
        else for (int k = start[row + 1] - 1; k >= start[row] && nodes[k] >= row; k--) f->columns[next++] = nodes[k];
        panel[1].first_column = next;
        panel[1].first_block = panel->first_block + length_of(panel) * panel->height;
    }
}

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

static inline void prefetch_group(const Factors *f, int group)
{
    FOR_PANELS(panel, group) {
        const char *end = (const char *)block_at(f, panel[1].first_block);
        for (const char *line = (const char *)block_at(f, panel->first_block); line < end; line += CACHE_LINE)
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
            if (a + 1 < count) prefetch_group(f, f->group_of[f->row_of[nodes[(a + 1) * LANES + l]]]);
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

#define NO_SLOT -1

/* Eliminate an earlier group, whose blocks begin at `eliminated`, from the rows in `own`. Fill-in is dropped. */
INLINE void eliminate(const Factors *f, block *own, block *eliminated, int height, const Panel *upper, int depth)
{
    const int *columns = columns_of(f, upper), length = length_of(upper) - depth;
    int sources[length + 1], targets[length + 1], kept = 0;
    FOR(u, length) {
        sources[kept] = upper->first_block + u * depth;
        targets[kept] = f->slots[columns[u]];
        kept += targets[kept] != NO_SLOT;
    }
    FOR(r, height) {
        block factors[TALLEST];
        FOR(c, depth) {
            factors[c] = zero;
            FOR(m, depth) {
                const block inverse = load(block_at(f, pivot_block(upper, depth, m, c)));
                factors[c] = add_product(factors[c], 1, eliminated[m * height + r], inverse);
            }
        }
        FOR(c, depth) eliminated[c * height + r] = factors[c];
        FOR(u, kept) {
            block sum = own[targets[u] + r];
            FOR(c, depth) sum = add_product(sum, -1, factors[c], load(block_at(f, sources[u]) + c * BLOCK));
            own[targets[u] + r] = sum;
        }
    }
}

INLINE void invert_pivot(const Factors *f, const Panel *upper, int height)
{
    const int count = height * SIZE;
    double pivot[count * count];
#define FOR_ENTRIES FOR(c, height) FOR(j, SIZE) FOR(r, height) FOR(i, SIZE)
#define STORED block_at(f, pivot_block(upper, height, r, c))[j * SIZE + i]
#define DENSE pivot[(c * SIZE + j) * count + r * SIZE + i]
    FOR_ENTRIES DENSE = STORED;
    FOR(r, height) FOR(i, SIZE) if (f->work[upper->row + r][i] == 0) pivot[(r * SIZE + i) * (count + 1)] = 1;
    invert(pivot, count);
    FOR_ENTRIES STORED = DENSE;
}

/* Factorize one group in place, and return its largest entry. */
static float factorize_group(Factors *f, int group)
{
    const Panel *lower = lower_panel(f, group), *upper = upper_panel(f, group);
    const int height = lower->height;
    block own[(length_of(lower) + length_of(upper)) * height], *next = own;
    FOR_PANELS(panel, group) FOR(k, length_of(panel)) {
        const int node = columns_of(f, panel)[k];
        f->slots[node] = next - own;
        FOR(r, height) {
            const block entries = load(block_at(f, panel->first_block + k * height + r));
            *next++ = scale_rows(f->work[panel->row + r], add_scaled(zero, entries, f->work[node]));
        }
    }
    for (int k = 0; k < length_of(lower);) {
        const Panel *earlier = upper_panel(f, f->group_of[columns_of(f, lower)[k]]);
        WITH_CONSTANT(depth, earlier->height, eliminate(f, own, own + k * height, height, earlier, depth));
        k += earlier->height;
    }
    next = own;
    FOR_PANELS(panel, group) {
        for (int k = panel->first_block; k < panel[1].first_block; k++) store(block_at(f, k), *next++);
        FOR(k, length_of(panel)) f->slots[columns_of(f, panel)[k]] = NO_SLOT;
    }
    WITH_CONSTANT(rows, height, invert_pivot(f, upper, rows));
    float largest = 0;
    FOR_PANELS(panel, group) {
        const float *entries = block_at(f, panel->first_block);
        FOR(k, length_of(panel) * height * BLOCK) largest = fmaxf(largest, fabsf(entries[k]));
    }
    return largest;
}

void factorize(Factors *f)
{
    FOR(row, f->rows) FOR(i, SIZE) {
        const Panel *upper = upper_panel(f, f->group_of[row]);
        const int place = f->place[row * SIZE + i], r = row - upper->row;
        const float diagonal = fabsf(block_at(f, pivot_block(upper, upper->height, r, r))[i * SIZE + i]);
        f->work[row][i] = place == f->entries ? 0 : diagonal > 0 ? 1 / sqrtf(diagonal) : 1;
        f->scales[place] = f->work[row][i] * f->units[i];
    }
    FOR(row, f->rows) f->slots[row] = NO_SLOT;
    float largest = 0;
    FOR(group, f->groups) {
        if (group + 1 < f->groups) prefetch_group(f, group + 1);
        largest = fmaxf(largest, factorize_group(f, group));
    }
    f->is_half = HAS_HALF && f->may_halve && largest < LARGEST_HALF;
    if (f->is_half) halve(f->blocks, (size_t)f->panels[2 * f->groups].first_block * BLOCK);
}

/* Add a column's blocks, which begin with number k, times x to the sums of their rows. */
INLINE void add_column(terms *sums, const Factors *f, int k, column x, int height, int is_half)
{
    const size_t block_bytes = BLOCK * (is_half ? sizeof(half) : sizeof(float));
    const char *entries = (const char *)f->blocks + k * block_bytes;
    for (size_t byte = 0; byte < height * block_bytes; byte += CACHE_LINE) __builtin_prefetch(entries + byte + AHEAD);
    FOR(r, height) {
        const void *own = entries + r * block_bytes;
        sums[r] = is_half ? add_half_product(sums[r], own, x) : add_single_product(sums[r], own, x);
    }
}

/* Subtract a panel's first columns times the work vector from `values`. */
INLINE void subtract_product(column *values, const Factors *f, const Panel *panel, int length, int height, int is_half)
{
    const int *columns = columns_of(f, panel), first = panel->first_block;
    terms sums[TALLEST] = {0}, others[TALLEST] = {0};
    int k = 0;
    if (height == 1) for (; k + 1 < length; k += 2) { /* a second sum hides the latency of the additions */
        add_column(sums, f, first + k, f->work[columns[k]], 1, is_half);
        add_column(others, f, first + k + 1, f->work[columns[k + 1]], 1, is_half);
    }
    for (; k < length; k++) add_column(sums, f, first + k * height, f->work[columns[k]], height, is_half);
    FOR(r, height) values[r] -= total(sums[r], others[r]);
}

INLINE void substitute_forward(const Factors *f, const Panel *lower, int height, int is_half)
{
    column values[TALLEST] = {0};
    FOR(r, height) FOR(i, SIZE) values[r][i] = f->scaled[f->place[(lower->row + r) * SIZE + i]];
    subtract_product(values, f, lower, length_of(lower), height, is_half);
    FOR(r, height) f->work[lower->row + r] = values[r];
}

INLINE void substitute_backward(const Factors *f, const Panel *upper, int height, int is_half)
{
    column values[TALLEST];
    FOR(r, height) values[r] = f->work[upper->row + r];
    subtract_product(values, f, upper, length_of(upper) - height, height, is_half);
    terms sums[TALLEST] = {0};
    FOR(c, height) add_column(sums, f, pivot_block(upper, height, 0, c), values[c], height, is_half);
    FOR(r, height) {
        const column value = f->work[upper->row + r] = total(sums[r], no_terms);
        FOR(i, SIZE) f->scaled[f->place[(upper->row + r) * SIZE + i]] = value[i];
    }
}

/* scaled <- (LU)^-1 scaled */
INLINE void substitute(const Factors *f, int is_half)
{
    const Panel *panel = f->panels, *first_upper = panel + f->groups, *end = first_upper + f->groups;
    for (; panel < first_upper; panel++) WITH_CONSTANT(height, panel->height, substitute_forward(f, panel, height, is_half));
    for (; panel < end; panel++) WITH_CONSTANT(height, panel->height, substitute_backward(f, panel, height, is_half));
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
