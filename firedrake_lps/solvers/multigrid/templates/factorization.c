/* Factorizes D A D, which has a unit diagonal, in place. Needs factors.c. */

#define LARGEST_HALF 256 /* the inverse of a larger entry would lose its digits in half precision */
#define NO_SLOT -1

/* While a group is factorized, the blocks of each column are stacked, as [column of a block][piece]. A piece is a SIMD
   vector, which several rows fill better than one. */
#define PIECE (LANES > 2 ? 8 : 4)
#define PIECES ((height * SIZE + PIECE - 1) / PIECE)
#define STACK (SIZE * PIECES)
typedef float piece __attribute__((vector_size(4 * PIECE), may_alias));

/* sum += stack block */
INLINE void add_product(piece *restrict sum, const piece *restrict stack, const float *restrict block, int height)
{
    FOR(j, SIZE) FOR(p, PIECES) {
        piece value = sum[j * PIECES + p];
        FOR(k, SIZE) value += stack[k * PIECES + p] * block[j * SIZE + k];
        sum[j * PIECES + p] = value;
    }
}

/* Eliminate an earlier group, whose stacks begin at `eliminated`, from the rows in `own`. Fill-in is dropped. */
INLINE void eliminate(const Factors *f, piece *own, piece *eliminated, const Panel *upper, int height)
{
    const int *columns = columns_of(f, upper), depth = upper->height, length = length_of(upper) - depth;
    const float *blocks = block_at(f, upper->first_block);
    piece factors[TALLEST * TALLEST * BLOCK];
    FOR(c, depth) {
        piece factor[TALLEST * BLOCK];
        FOR(k, STACK) factor[k] = (piece){0};
        FOR(m, depth) add_product(factor, eliminated + m * STACK, block_at(f, pivot_block(upper, depth, m, c)), height);
        FOR(k, STACK) {
            factors[c * STACK + k] = factor[k];
            factor[k] = -factor[k];
        }
        FOR(u, length) {
            const int slot = f->slots[columns[u]];
            if (slot != NO_SLOT) add_product(own + slot, factor, blocks + (u * depth + c) * BLOCK, height);
        }
    }
    FOR(c, depth) FOR(k, STACK) eliminated[c * STACK + k] = factors[c * STACK + k];
}

/* Gauss-Jordan with column pivoting, in place: the pressure's diagonal entry may be tiny. */
INLINE void invert(double *entries, int count)
{
    double a[count][2 * count];
    FOR(j, count) FOR(i, count) { a[j][i] = entries[j * count + i]; a[j][count + i] = i == j; }
    FOR(k, count) {
        int best = k;
        for (int j = k + 1; j < count; j++) if (fabs(a[j][k]) > fabs(a[best][k])) best = j;
        const double scale = 1 / a[best][k];
        FOR(i, 2 * count) { const double x = a[best][i] * scale; a[best][i] = a[k][i]; a[k][i] = x; }
        FOR(j, count) if (j != k) {
            const double factor = a[j][k];
            FOR(i, 2 * count) a[j][i] -= factor * a[k][i];
        }
    }
    FOR(j, count) FOR(i, count) entries[j * count + i] = a[j][count + i];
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

/* Stack a group's blocks, scaled by D, and note their slots. */
INLINE void load_stacks(Factors *f, int group, piece *own, int height)
{
    piece *next = own;
    FOR_PANELS(panel, group) FOR(k, length_of(panel)) {
        const int node = columns_of(f, panel)[k];
        const float *blocks = block_at(f, panel->first_block + k * height);
        f->slots[node] = next - own;
        FOR(j, SIZE) {
            next[PIECES - 1] = (piece){0};
            FOR(r, height) {
                const column entries = *(const column *)(blocks + r * BLOCK + j * SIZE);
                *(column *)((float *)next + r * SIZE) = f->work[panel->row + r] * entries * f->work[node][j];
            }
            next += PIECES;
        }
    }
}

INLINE void store_stacks(Factors *f, int group, const piece *own, int height)
{
    FOR_PANELS(panel, group) FOR(k, length_of(panel)) {
        float *blocks = block_at(f, panel->first_block + k * height);
        FOR(r, height) FOR(j, SIZE)
            memcpy(blocks + r * BLOCK + j * SIZE, (const float *)(own + j * PIECES) + r * SIZE, SIZE * sizeof(float));
        own += STACK;
        f->slots[columns_of(f, panel)[k]] = NO_SLOT;
    }
}

/* Factorize one group in place, and return its largest entry. */
INLINE float factorize_group(Factors *f, int group, int height)
{
    const Panel *lower = lower_panel(f, group), *upper = upper_panel(f, group);
    piece own[(length_of(lower) + length_of(upper) + 1) * STACK]; /* the last column is stored whole */
    load_stacks(f, group, own, height);
    for (int k = 0; k < length_of(lower);) {
        const Panel *earlier = upper_panel(f, f->group_of[columns_of(f, lower)[k]]);
        eliminate(f, own, own + k * STACK, earlier, height);
        k += earlier->height;
    }
    store_stacks(f, group, own, height);
    invert_pivot(f, upper, height);
    float largest = 0;
    FOR_PANELS(panel, group) {
        const float *entries = block_at(f, panel->first_block);
        FOR(k, length_of(panel) * height * BLOCK) largest = fmaxf(largest, fabsf(entries[k]));
    }
    return largest;
}

void factorize(Factors *f)
{
    FOR(row, f->rows) f->work[row] = (column){0};
    FOR(row, f->rows) FOR(i, SIZE) {
        const Panel *upper = upper_panel(f, f->group_of[row]);
        const int place = f->place[row * SIZE + i], r = row - upper->row;
        const float diagonal = fabsf(block_at(f, pivot_block(upper, upper->height, r, r))[i * SIZE + i]);
        f->work[row][i] = place == f->entries ? 0 : diagonal > 0 ? 1 / sqrtf(diagonal) : 1;
        f->scales[place] = f->work[row][i] * f->units[i];
    }
    FOR(row, f->rows) f->slots[row] = NO_SLOT;
    float largest = 0;
    FOR(group, f->groups)
        WITH_CONSTANT(height, f->panels[group].height, largest = fmaxf(largest, factorize_group(f, group, height)));
    f->is_half = HAS_HALF && f->may_halve && largest < LARGEST_HALF;
    if (f->is_half) halve(f->blocks, (size_t)f->panels[2 * f->groups].first_block * BLOCK);
}
