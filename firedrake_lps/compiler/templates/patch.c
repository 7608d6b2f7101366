/* The work on one patch, or on a batch of them. Large arrays are static because high degrees would overflow the stack. */

#define LANES $lanes
#define CHILDREN $children /* this many lanes in a row are one patch */
#define POINTS $points
#define ROW (POINTS | 1) /* odd, or rows of 64 points would all compete for one set of the cache */
#define DIMENSION $dimension

$headers

$functions

static void $name($arguments)
{
    static lanes jets[$jet_count][ROW], operands[$operand_count][ROW], kept[$kept_count][ROW];
    static lanes results[$result_count][ROW], measure[POINTS];

    /* Reference values and derivatives of the coefficients. */
    $evaluate

    /* What is the same at every point of a cell. */
    $per_cell

    /* The operands whose fluctuation is needed. */
    FOR(q, POINTS) {
        $before_projection
    }
    $project

    /* The integrand, or its factor of each test and trial jet. */
    FOR(q, POINTS) {
        $after_projection
    }
    $finish
}
