/* Arithmetic with the dense blocks of a node, which are stored column by column. Needs SIZE, WIDTH, BLOCK and FOR.

   A column or a block is loaded as a whole SIMD vector, whose surplus lanes are never used. */

#define INLINE static inline __attribute__((always_inline))

typedef unsigned short half __attribute__((may_alias));
typedef float column __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));

#if defined(__F16C__) && 1 < SIZE && SIZE <= 8

#include <immintrin.h>
#include <sys/mman.h>
#include <unistd.h>

#define HAS_HALF 1
#if WIDTH == 4
INLINE column load_half_column(const half *entries) { return _mm_cvtph_ps(_mm_loadl_epi64((const void *)entries)); }
#else
INLINE column load_half_column(const half *entries) { return _mm256_cvtph_ps(_mm_loadu_si128((const void *)entries)); }
#endif

/* Round to half precision in place, and give the pages that this frees back to the system. Up to 7 more entries are read. */
static void halve(float *entries, size_t count)
{
    for (size_t k = 0; k < count; k += 8)
        _mm_storeu_si128((void *)((half *)entries + k), _mm256_cvtps_ph(_mm256_loadu_ps(entries + k), _MM_FROUND_TO_NEAREST_INT));
    const size_t page = getpagesize(), first = (size_t)((half *)entries + count) / page + 1;
    const size_t last = (size_t)(entries + count) / page;
    if (first < last) madvise((void *)(first * page), (last - first) * page, MADV_DONTNEED);
}

#else

#define HAS_HALF 0
#define load_half_column(entries) ((column){0})
#define halve(entries, count)

#endif

#if HAS_HALF && SIZE <= 4 && defined(__AVX512F__) /* a block fits one register */

typedef __m512 block;

#define EACH_ENTRY(f, k) _mm512_setr_epi32(f(0, k), f(1, k), f(2, k), f(3, k), f(4, k), f(5, k), f(6, k), f(7, k), \
                                           f(8, k), f(9, k), f(10, k), f(11, k), f(12, k), f(13, k), f(14, k), f(15, k))
#define IN_COLUMN(entry, k) (k * SIZE + entry % SIZE)
#define IN_ROW(entry, k) (entry / SIZE % SIZE * SIZE + k)
#define ITS_COLUMN(entry, k) (entry / SIZE % SIZE)
#define PICK(f, k, from) _mm512_permutexvar_ps(EACH_ENTRY(f, k), from)

INLINE block load(const float *entries) { return _mm512_loadu_ps(entries); }
INLINE void store(float *entries, block a) { _mm512_mask_storeu_ps(entries, (1 << BLOCK) - 1, a); }
INLINE block add(block a, block b) { return a + b; }
INLINE block load_half(const half *entries) { return _mm512_cvtph_ps(_mm256_loadu_si256((const void *)entries)); }

/* a + b diag(x) */
INLINE block add_scaled(block a, block b, column x) { return a + b * PICK(ITS_COLUMN, 0, _mm512_castps128_ps512(x)); }

/* diag(x) a */
INLINE block scale_rows(column x, block a) { return PICK(IN_COLUMN, 0, _mm512_castps128_ps512(x)) * a; }

INLINE column column_sum(block a)
{
    block sum = a;
    for (int k = 1; k < SIZE; k++) sum += PICK(IN_COLUMN, k, a);
    return _mm512_castps512_ps128(sum);
}

/* c + sign a b */
INLINE block add_product(block c, float sign, block a, block b)
{
    FOR(k, SIZE) c += sign * PICK(IN_COLUMN, k, a) * PICK(IN_ROW, k, b);
    return c;
}

#else

typedef struct { column of[SIZE]; } block;

INLINE block load(const float *entries) { block a; FOR(j, SIZE) a.of[j] = *(const column *)(entries + j * SIZE); return a; }
INLINE block load_half(const half *entries) { block a; FOR(j, SIZE) a.of[j] = load_half_column(entries + j * SIZE); return a; }
INLINE void store(float *entries, block a) { FOR(j, SIZE) FOR(i, SIZE) entries[j * SIZE + i] = a.of[j][i]; }
INLINE block add(block a, block b) { FOR(j, SIZE) a.of[j] += b.of[j]; return a; }
INLINE block add_scaled(block a, block b, column x) { FOR(j, SIZE) a.of[j] += b.of[j] * x[j]; return a; }
INLINE block scale_rows(column x, block a) { FOR(j, SIZE) a.of[j] *= x; return a; }
INLINE column column_sum(block a) { for (int j = 1; j < SIZE; j++) a.of[0] += a.of[j]; return a.of[0]; }

INLINE block add_product(block c, float sign, block a, block b)
{
    FOR(j, SIZE) FOR(k, SIZE) c.of[j] += sign * a.of[k] * b.of[j][k];
    return c;
}

#endif

static const block zero;

/* Gauss-Jordan with column pivoting, in place: the pressure's diagonal entry may be tiny. */
static void invert(float *entries)
{
    double a[SIZE][2 * SIZE];
    FOR(j, SIZE) FOR(i, SIZE) { a[j][i] = entries[j * SIZE + i]; a[j][SIZE + i] = i == j; }
    FOR(k, SIZE) {
        int best = k;
        for (int j = k + 1; j < SIZE; j++) if (fabs(a[j][k]) > fabs(a[best][k])) best = j;
        const double scale = 1 / a[best][k];
        FOR(i, 2 * SIZE) { const double x = a[best][i] * scale; a[best][i] = a[k][i]; a[k][i] = x; }
        FOR(j, SIZE) if (j != k) {
            const double factor = a[j][k];
            FOR(i, 2 * SIZE) a[j][i] -= factor * a[k][i];
        }
    }
    FOR(j, SIZE) FOR(i, SIZE) entries[j * SIZE + i] = a[j][SIZE + i];
}
