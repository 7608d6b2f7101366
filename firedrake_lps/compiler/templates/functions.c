/* The elementary functions, lane by lane. Needs lanes.h. */

#include <math.h>

#define UNARY(name, f) lanes lanes_##name(lanes x) { FOR(l, LANES) x[l] = f(x[l]); return x; }
#define BINARY(name, f) lanes lanes_##name(lanes x, lanes y) { FOR(l, LANES) x[l] = f(x[l], y[l]); return x; }

UNARY(sqrt, sqrt) UNARY(exp, exp) UNARY(ln, log) UNARY(erf, erf)
UNARY(sin, sin) UNARY(cos, cos) UNARY(tan, tan) UNARY(asin, asin) UNARY(acos, acos) UNARY(atan, atan)
UNARY(sinh, sinh) UNARY(cosh, cosh) UNARY(tanh, tanh)
BINARY(pow, pow) BINARY(atan2, atan2) BINARY(bessel_j, jn) BINARY(bessel_y, yn)
