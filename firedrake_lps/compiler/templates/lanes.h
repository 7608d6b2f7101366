/* Arithmetic on SIMD vectors with one lane for each patch. It includes no header, since those take long to compile. */

typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef long long lane_mask __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline, unused))
#define FOR(index, count) for (int index = 0; index < (count); index++)
#define UNROLLED _Pragma("GCC unroll 16")
#define CLEAR(array) __builtin_memset(array, 0, sizeof(array))

INLINE lanes splat(double x) { return x - (lanes){0}; }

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
