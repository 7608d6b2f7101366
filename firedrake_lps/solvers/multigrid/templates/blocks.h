/* Arithmetic with the dense blocks of a node, which are stored column by column. Needs SIZE and WIDTH.

   A column or a block is loaded as a whole SIMD vector, whose surplus lanes are never used. */

#define BLOCK (SIZE * SIZE)
#define FOR(index, count) for (int index = 0; index < (count); index++)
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
#define ITS_COLUMN(entry, k) (entry / SIZE % SIZE)
#define PICK(f, k, from) _mm512_permutexvar_ps(EACH_ENTRY(f, k), from)

INLINE block load(const float *entries) { return _mm512_loadu_ps(entries); }
INLINE block add(block a, block b) { return a + b; }
INLINE block load_half(const half *entries) { return _mm512_cvtph_ps(_mm256_loadu_si256((const void *)entries)); }

/* a + b diag(x) */
INLINE block add_scaled(block a, block b, column x) { return a + b * PICK(ITS_COLUMN, 0, _mm512_castps128_ps512(x)); }

INLINE column column_sum(block a)
{
    block sum = a;
    for (int k = 1; k < SIZE; k++) sum += PICK(IN_COLUMN, k, a);
    return _mm512_castps512_ps128(sum);
}

#else

typedef struct { column of[SIZE]; } block;

INLINE block load(const float *entries) { block a; FOR(j, SIZE) a.of[j] = *(const column *)(entries + j * SIZE); return a; }
INLINE block load_half(const half *entries) { block a; FOR(j, SIZE) a.of[j] = load_half_column(entries + j * SIZE); return a; }
INLINE block add(block a, block b) { FOR(j, SIZE) a.of[j] += b.of[j]; return a; }
INLINE block add_scaled(block a, block b, column x) { FOR(j, SIZE) a.of[j] += b.of[j] * x[j]; return a; }
INLINE column column_sum(block a) { for (int j = 1; j < SIZE; j++) a.of[0] += a.of[j]; return a.of[0]; }

#endif

/* A sum of blocks times columns is kept as `terms`, whose `total` is a column. */

#if HAS_HALF && (SIZE == 3 || SIZE == 4) && defined(__AVX2__) && !defined(__AVX512F__)

/* The first and the last eight entries of a block, each times its column's factor. For SIZE 3 they overlap. */
typedef struct { __m256 first, last; } terms;

INLINE terms add_entries(terms sum, __m256 first, __m256 last, column x)
{
    const __m256 twice = _mm256_set_m128(x, x);
    const __m256i first_columns = SIZE == 3 ? _mm256_setr_epi32(0, 0, 0, 1, 1, 1, 2, 2) : _mm256_setr_epi32(0, 0, 0, 0, 1, 1, 1, 1);
    const __m256i last_columns = SIZE == 3 ? first_columns : _mm256_setr_epi32(2, 2, 2, 2, 3, 3, 3, 3);
    sum.first += first * _mm256_permutevar_ps(twice, first_columns);
    sum.last += last * _mm256_permutevar_ps(twice, last_columns);
    return sum;
}

INLINE terms add_single_product(terms sum, const float *entries, column x)
{
    return add_entries(sum, _mm256_loadu_ps(entries), _mm256_loadu_ps(entries + BLOCK - 8), x);
}

INLINE __m256 eight_halves(const half *entries) { return _mm256_cvtph_ps(_mm_loadu_si128((const void *)entries)); }

INLINE terms add_half_product(terms sum, const half *entries, column x)
{
    return add_entries(sum, eight_halves(entries), eight_halves(entries + BLOCK - 8), x);
}

INLINE column total(terms a, terms b)
{
    const __m256 first = a.first + b.first, last = a.last + b.last;
    if (SIZE == 4) return _mm256_castps256_ps128(first + last) + _mm256_extractf128_ps(first + last, 1);
    const __m128i low = (__m128i)_mm256_castps256_ps128(first), high = (__m128i)_mm256_extractf128_ps(first, 1);
    const __m128 second = (__m128)_mm_alignr_epi8(high, low, 12);
    const __m128 third = _mm_shuffle_ps((__m128)high, _mm256_extractf128_ps(last, 1), _MM_SHUFFLE(3, 3, 3, 2));
    return (__m128)low + second + third;
}

#else

typedef block terms;

INLINE terms add_single_product(terms sum, const float *entries, column x) { return add_scaled(sum, load(entries), x); }
INLINE terms add_half_product(terms sum, const half *entries, column x) { return add_scaled(sum, load_half(entries), x); }
INLINE column total(terms a, terms b) { return column_sum(add(a, b)); }

#endif

static const terms no_terms;
