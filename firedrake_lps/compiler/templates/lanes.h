/* Arithmetic on SIMD vectors with one lane for each cell. Needs LANES. */

#include <math.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef long long lane_mask __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline, unused))
#define OUTLINE static __attribute__((noinline, unused))
#define FOR(index, count) for (int index = 0; index < (count); index++)

INLINE lanes splat(double x) { return x - (lanes){0}; }
INLINE lanes load_lanes(const double *x) { lanes y; memcpy(&y, x, sizeof y); return y; }
INLINE double lane_sum(lanes x) { double sum = 0; FOR(l, LANES) sum += x[l]; return sum; }

/* A condition is a vector with all bits set in the lanes where it holds. */
INLINE lanes lanes_less(lanes a, lanes b) { return (lanes)(a < b); }
INLINE lanes lanes_less_equal(lanes a, lanes b) { return (lanes)(a <= b); }
INLINE lanes lanes_equal(lanes a, lanes b) { return (lanes)(a == b); }
INLINE lanes lanes_not_condition(lanes a) { return (lanes)~(lane_mask)a; }
INLINE lanes lanes_and_condition(lanes a, lanes b) { return (lanes)((lane_mask)a & (lane_mask)b); }
INLINE lanes lanes_or_condition(lanes a, lanes b) { return (lanes)((lane_mask)a | (lane_mask)b); }
INLINE lanes lanes_select(lanes condition, lanes a, lanes b)
{
    return (lanes)(((lane_mask)condition & (lane_mask)a) | (~(lane_mask)condition & (lane_mask)b));
}

INLINE lanes lanes_abs(lanes x) { return (lanes)((lane_mask)x & 0x7fffffffffffffff); }
INLINE lanes lanes_reciprocal(lanes x) { return 1.0 / x; }
INLINE lanes lanes_min_value(lanes a, lanes b) { return lanes_select(lanes_less(a, b), a, b); }
INLINE lanes lanes_max_value(lanes a, lanes b) { return lanes_select(lanes_less(a, b), b, a); }

#define UNARY(name, f) INLINE lanes lanes_##name(lanes x) { FOR(l, LANES) x[l] = f(x[l]); return x; }
#define BINARY(name, f) \
    INLINE lanes lanes_##name(lanes x, lanes y) { FOR(l, LANES) x[l] = f(x[l], y[l]); return x; }

UNARY(sqrt, sqrt) UNARY(exp, exp) UNARY(ln, log) UNARY(erf, erf)
UNARY(sin, sin) UNARY(cos, cos) UNARY(tan, tan) UNARY(asin, asin) UNARY(acos, acos) UNARY(atan, atan)
UNARY(sinh, sinh) UNARY(cosh, cosh) UNARY(tanh, tanh)
BINARY(pow, pow) BINARY(atan2, atan2) BINARY(bessel_j, jn) BINARY(bessel_y, yn)
