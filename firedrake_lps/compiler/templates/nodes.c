/* Between a field's values at the nodes and a batch's degrees of freedom. Needs lanes.h.

   dofs is [component][basis function], and nodes is [basis function][lane]. */

INLINE void gather_components(lanes *restrict dofs, const double *values, const int *restrict nodes, int count,
                              long stride, int components)
{
    FOR(i, count) {
        lanes entries[components];
        UNROLLED FOR(l, LANES) UNROLLED FOR(c, components) entries[c][l] = values[nodes[i * LANES + l] * stride + c];
        UNROLLED FOR(c, components) dofs[c * count + i] = entries[c];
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
