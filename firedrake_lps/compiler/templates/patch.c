/* The work on one patch. Large arrays are static because high degrees would overflow the stack. */

#define LANES $lanes
#define SEPARATE $separate /* whether each lane is a patch of its own */
#define POINTS $points
#define DIMENSION $dimension

$headers

$functions

static void $name($arguments)
{
    static lanes jets[$jet_count][POINTS], operands[$operand_count][POINTS], kept[$kept_count][POINTS];
    static lanes results[$result_count][POINTS], measure[POINTS];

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
