/* The work on one batch: a patch in each SIMD lane, one child at a time. Needs lanes.h. */

#define CHILDREN $children
#define POINTS $points
#define ROW $row

/* The functions of the libraries. */
$imports

struct work {
    $arrays
};

static inline void $name(struct work *restrict work, $arguments)
{
    /* What depends on a cell's shape alone is computed at one point if all patches are affine. */
    const int shape_points = $is_affine ? 1 : POINTS, shape_mask = $is_affine ? 0 : -1;
    $prologue

    FOR(child, CHILDREN) {
        /* Reference values and derivatives of the coefficients. */
        $evaluate

        $per_cell
        FOR(q, shape_points) {
            $per_shape
        }
        FOR(q, POINTS) {
            $per_point
        }
        $after_points
    }

#if $has_projections
    /* The moments are complete. Now comes all that depends on the projections. */
    $solve
    FOR(child, CHILDREN) {
        $evaluate_projections
        FOR(q, POINTS) {
            $per_projected_point
        }
        $after_projected_points
    }
#endif
    $epilogue
}
