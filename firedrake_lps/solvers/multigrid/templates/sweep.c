/* Solves with the factors. Needs factors.c. */

#define CACHE_LINE 64
#define AHEAD 2048 /* bytes, by which a sweep asks for its factors before it needs them */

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
