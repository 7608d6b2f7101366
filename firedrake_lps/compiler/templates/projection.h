/* The L2 projection onto the polynomials of a patch. Needs lanes.h, CHILDREN, POINTS and DIMENSION. */

/* The sum over each lane's patch. */
INLINE lanes patch_sum(lanes x)
{
#define ADD_PARTNERS(step) if (step < CHILDREN) { \
        lanes partner = x; \
        FOR(l, LANES) partner[l] = x[(l ^ step) % LANES]; \
        x += partner; }
    ADD_PARTNERS(1) ADD_PARTNERS(2) ADD_PARTNERS(4)
    return x;
}

/* Fill basis with polynomials in the patch's reference coordinates that are orthonormal in the measure.
   Gram-Schmidt on Legendre products avoids the mass matrix, whose condition number is the square of theirs. */
OUTLINE void orthonormal_basis(lanes (*restrict basis)[ROW], int count,
                              const int *restrict exponents, int degree, const lanes *restrict measure,
                              const double *restrict points, const float *restrict child_maps)
{
    lanes map[1 + DIMENSION][DIMENSION];
    FOR(a, 1 + DIMENSION) FOR(d, DIMENSION) FOR(l, LANES) map[a][d][l] = child_maps[(a * DIMENSION + d) * LANES + l];
    FOR(q, POINTS) {
        lanes legendre[DIMENSION][degree + 2];
        FOR(d, DIMENSION) {
            lanes x = map[0][d];
            FOR(a, DIMENSION) x += points[q * DIMENSION + a] * map[1 + a][d];
            lanes *p = legendre[d];
            p[0] = splat(1);
            p[1] = 2 * x - 1;
            for (int n = 1; n < degree; n++) p[n + 1] = ((2 * n + 1) * p[1] * p[n] - n * p[n - 1]) / (n + 1);
        }
        FOR(r, count) {
            lanes value = splat(1);
            FOR(d, DIMENSION) value *= legendre[d][exponents[r * DIMENSION + d]];
            basis[r][q] = value;
        }
    }
#pragma GCC unroll 8
    FOR(r, count) { /* modified Gram-Schmidt; a pass takes all its sums at once, which hides their latency */
        lanes overlap[count];
        for (int s = r; s < count; s++) overlap[s] = splat(0);
        FOR(q, POINTS) {
            const lanes value = measure[q] * basis[r][q];
            for (int s = r; s < count; s++) overlap[s] += value * basis[s][q];
        }
        const lanes scale = 1 / lanes_sqrt(patch_sum(overlap[r]));
        for (int s = r + 1; s < count; s++) overlap[s] = scale * patch_sum(overlap[s]);
        FOR(q, POINTS) {
            const lanes value = basis[r][q] *= scale;
            for (int s = r + 1; s < count; s++) basis[s][q] -= overlap[s] * value;
        }
    }
}

/* Take their projections from one or two neighbouring operands. Two share the loads of the basis. */
OUTLINE void subtract_projection(lanes (*restrict values)[ROW], int operands, lanes (*restrict basis)[ROW], int count,
                                 const lanes *restrict measure)
{
    lanes moment[operands][count];
    FOR(k, operands) FOR(r, count) moment[k][r] = splat(0);
    FOR(q, POINTS) FOR(k, operands) {
        const lanes value = measure[q] * values[k][q];
        FOR(r, count) moment[k][r] += value * basis[r][q];
    }
    FOR(k, operands) FOR(r, count) moment[k][r] = patch_sum(moment[k][r]);
    FOR(q, POINTS) FOR(k, operands) {
        lanes value = values[k][q];
        FOR(r, count) value -= moment[k][r] * basis[r][q];
        values[k][q] = value;
    }
}
