/* Between a field's values at the nodes and a batch's degrees of freedom. Needs lanes.h.

   dofs is [component][basis function], and nodes is [basis function][lane]. */

INLINE lanes one_component(const double *const *at, int component)
{
    lanes entries;
    UNROLLED FOR(l, LANES) entries[l] = at[l][component];
    return entries;
}

#if (LANES == 4 || LANES == 8) && (__GNUC__ >= 12 || defined(__clang__))

/* Each node's two values take one load. PAIRS joins those of every second lane. */
typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));
#define TWO_PAIRS(at) __builtin_shufflevector(*(const pair *)(at)[0], *(const pair *)(at)[2], 0, 1, 2, 3)
#if LANES == 4
#define PAIRS TWO_PAIRS
#define PLACES(c) c, c + 4, c + 2, c + 6
#else
#define PAIRS(at) __builtin_shufflevector(TWO_PAIRS(at), TWO_PAIRS((at) + 4), 0, 1, 2, 3, 4, 5, 6, 7)
#define PLACES(c) c, c + 8, c + 2, c + 10, c + 4, c + 12, c + 6, c + 14
#endif

INLINE void two_components(lanes *first, lanes *second, const double *const *at)
{
    const lanes even = PAIRS(at), odd = PAIRS(at + 1);
    *first = __builtin_shufflevector(even, odd, PLACES(0));
    *second = __builtin_shufflevector(even, odd, PLACES(1));
}

#else

INLINE void two_components(lanes *first, lanes *second, const double *const *at)
{
    *first = one_component(at, 0);
    *second = one_component(at, 1);
}

#endif

/* There are at most three components. */
INLINE void gather_components(lanes *restrict dofs, const double *values, const int *restrict nodes, int count,
                              long stride, int components)
{
    FOR(i, count) {
        const double *at[LANES];
        UNROLLED FOR(l, LANES) at[l] = values + nodes[i * LANES + l] * stride;
        if (components > 1) two_components(dofs + i, dofs + count + i, at);
        if (components % 2) dofs[(components - 1) * count + i] = one_component(at, components - 1);
    }
}

INLINE void scatter_components(double *restrict values, const int *restrict nodes, const lanes *restrict dofs, int count,
                               long stride, int components)
{
    FOR(i, count) UNROLLED FOR(l, LANES) UNROLLED FOR(c, components)
        values[nodes[i * LANES + l] * stride + c] += ((const double *)(dofs + c * count + i))[l];
}

void gather(lanes *dofs, const double *values, const int *nodes, int count, long stride, int components)
{
    if (components == 2 && stride == 2) gather_components(dofs, values, nodes, count, 2, 2);
    else if (components == 3 && stride == 3) gather_components(dofs, values, nodes, count, 3, 3);
    else if (stride == 1) gather_components(dofs, values, nodes, count, 1, 1);
    else FOR(c, components) gather_components(dofs + c * count, values + c, nodes, count, stride, 1);
}

void scatter(double *values, const int *nodes, const lanes *dofs, int count, long stride, int components)
{
    if (components == 2 && stride == 2) scatter_components(values, nodes, dofs, count, 2, 2);
    else if (components == 3 && stride == 3) scatter_components(values, nodes, dofs, count, 3, 3);
    else if (stride == 1) scatter_components(values, nodes, dofs, count, 1, 1);
    else FOR(c, components) scatter_components(values + c, nodes, dofs + c * count, count, stride, 1);
}

/* Subtract the nodal interpolant on the parent cell from dofs[child][basis function], or apply the transpose of that.
   transfer is [2][parent's basis function][child][child's basis function]: injection, then prolongation. */
void subtract_interpolant(lanes *dofs, const lanes *transfer, int count, int children, int is_transposed)
{
    const int all = children * count;
    const lanes *down = transfer + (is_transposed ? count * all : 0), *up = transfer + (is_transposed ? 0 : count * all);
    lanes parent[count];
    FOR(j, count) {
        lanes sum = {0};
        FOR(i, all) sum += down[j * all + i] * dofs[i];
        parent[j] = sum;
    }
    FOR(j, count) FOR(i, all) dofs[i] -= up[j * all + i] * parent[j];
}
