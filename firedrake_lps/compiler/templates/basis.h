/* Between a patch's degrees of freedom and values at its points. Needs lanes.h. */

/* Read one component of a field at the nodes, which are [basis function][lane]. */
OUTLINE void gather(lanes *restrict dofs, const double *values, const int *restrict nodes, int count, size_t stride)
{
    FOR(i, count * LANES) ((double *)dofs)[i] = values[nodes[i] * stride];
}

OUTLINE void scatter(double *restrict values, const int *restrict nodes, const lanes *restrict dofs, int count,
                     size_t stride)
{
    FOR(i, count * LANES) values[nodes[i] * stride] += ((const double *)dofs)[i];
}

/* One step of sum factorization: apply table[points][dofs] to the middle index of in[before][dofs][after]. */
INLINE void to_points(lanes *restrict out, const lanes *restrict in, const double *restrict table,
                      int before, int dofs, int points, int after)
{
    FOR(b, before) FOR(a, after) FOR(q, points) {
        lanes sum = {0};
        FOR(i, dofs) sum += table[q * dofs + i] * in[(b * dofs + i) * after + a];
        out[(b * points + q) * after + a] = sum;
    }
}

/* The transpose of to_points, added to out unless it is the first term. */
INLINE void to_dofs(lanes *restrict out, const lanes *restrict in, const double *restrict table,
                    int before, int dofs, int points, int after, int first)
{
    FOR(b, before) FOR(a, after) FOR(i, dofs) {
        lanes sum = first ? splat(0) : out[(b * dofs + i) * after + a];
        FOR(q, points) sum += table[q * dofs + i] * in[(b * points + q) * after + a];
        out[(b * dofs + i) * after + a] = sum;
    }
}

/* Subtract the nodal interpolant on the parent cell, or apply the transpose of that map.
   transfer is [2][parent's basis function][child's basis function][child]: injection, then prolongation. */
INLINE void subtract_interpolant(lanes *restrict dofs, const double *restrict transfer, int count, int transpose)
{
    const double *down = transfer + (transpose ? count * count * LANES : 0);
    const double *up = transfer + (transpose ? 0 : count * count * LANES);
    double parent[count];
    FOR(j, count) {
        parent[j] = 0;
        FOR(i, count) FOR(l, LANES) parent[j] += down[(j * count + i) * LANES + l] * dofs[i][l];
    }
    FOR(j, count) FOR(i, count) FOR(l, LANES) dofs[i][l] -= up[(j * count + i) * LANES + l] * parent[j];
}
