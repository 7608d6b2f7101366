/* The small matrices of the L2 projection, of which each lane has its own. Needs lanes.h.

   Moments and coefficients are [operand][polynomial]. */

#define BY_FOUR _Pragma("GCC unroll 4")

INLINE void multiply_sized(lanes *out, const lanes *in, const lanes *restrict matrix, int count, int operands,
                           int row_stride, int column_stride, int adds, lanes *restrict sums)
{
    FOR(k, operands) {
        BY_FOUR FOR(r, count) {
            lanes sum = adds ? out[k * count + r] : splat(0);
            BY_FOUR FOR(s, count) sum += matrix[r * row_stride + s * column_stride] * in[k * count + s];
            sums[r] = sum;
        }
        BY_FOUR FOR(r, count) out[k * count + r] = sums[r];
    }
}

/* Linear polynomials have so few coefficients that loops would outweigh the arithmetic. */
INLINE void multiply(lanes *out, const lanes *in, const lanes *matrix, int count, int operands, int is_transposed, int adds)
{
#define SIZED(n) { \
    lanes sums[n]; \
    multiply_sized(out, in, matrix, n, operands, is_transposed ? 1 : n, is_transposed ? n : 1, adds, sums); \
}
    if (count == 3) SIZED(3)
    else if (count == 4) SIZED(4)
    else SIZED(count)
}

/* embedding[patch's polynomial][child's polynomial] writes the first in terms of the second. */
void add_to_patch(lanes *moments, const lanes *child_moments, const lanes *embedding, int count, int operands)
{
    multiply(moments, child_moments, embedding, count, operands, 0, 1);
}

void restrict_to_child(lanes *child_coefficients, const lanes *coefficients, const lanes *embedding, int count, int operands)
{
    multiply(child_coefficients, coefficients, embedding, count, operands, 1, 0);
}

/* Turn moments into coefficients. On affine patches the mass matrix is diagonal. */
void solve_for_coefficients(lanes *moments, int count, int operands, int is_affine, const lanes *inverse_volume,
                            const double *is_in_space, const lanes *inverse_mass)
{
    if (!is_affine) multiply(moments, moments, inverse_mass, count, operands, 1, 0);
    else FOR(k, operands) FOR(r, count) moments[k * count + r] *= is_in_space[r] * *inverse_volume;
}
