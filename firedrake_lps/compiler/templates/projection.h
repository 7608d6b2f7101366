/* The L2 projection onto the polynomials of a patch. Needs lanes.h, SEPARATE, POINTS and DIMENSION. */

/* The scalar product over each lane's patch. */
INLINE lanes patch_product(const lanes *restrict a, const lanes *restrict b)
{
    lanes sum[4] = {{0}}; /* independent sums hide the latency of the additions */
    FOR(q, POINTS / 4) FOR(k, 4) sum[k] += a[4 * q + k] * b[4 * q + k];
    for (int q = POINTS - POINTS % 4; q < POINTS; q++) sum[0] += a[q] * b[q];
    const lanes total = (sum[0] + sum[1]) + (sum[2] + sum[3]);
    return SEPARATE ? total : splat(lane_sum(total));
}

/* Fill basis with polynomials in the patch's reference coordinates that are orthonormal in the
   measure, and weighted with the same times the measure. Gram-Schmidt on Legendre products avoids
   the mass matrix, whose condition number is the square of theirs. */
OUTLINE void orthonormal_basis(lanes (*restrict basis)[POINTS], lanes (*restrict weighted)[POINTS], int count,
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
    FOR(r, count) {
        FOR(q, POINTS) weighted[r][q] = measure[q] * basis[r][q];
        const lanes scale = 1 / lanes_sqrt(patch_product(weighted[r], basis[r]));
        FOR(q, POINTS) { basis[r][q] *= scale; weighted[r][q] *= scale; }
        for (int s = r + 1; s < count; s++) {
            const lanes overlap = patch_product(weighted[r], basis[s]);
            FOR(q, POINTS) basis[s][q] -= overlap * basis[r][q];
        }
    }
}

/* values <- values - their projection */
OUTLINE void subtract_projection(lanes *restrict values, lanes (*restrict basis)[POINTS],
                                lanes (*restrict weighted)[POINTS], int count)
{
    lanes moment[count];
    FOR(r, count) moment[r] = patch_product(weighted[r], values);
    FOR(q, POINTS) {
        lanes value = values[q];
        FOR(r, count) value -= moment[r] * basis[r][q];
        values[q] = value;
    }
}
