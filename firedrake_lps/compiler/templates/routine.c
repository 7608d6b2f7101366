/* One routine of sum factorization, between degrees of freedom and jets at the points. Needs lanes.h.

   Each step applies a table of m rows and n columns to the middle index of in[before][n][after]. */

#define LONGEST_LINE $longest_line /* an array of variable length would be stored on the stack, even if never read */
#define STEP lanes *restrict out, const lanes *restrict in, const double *restrict table, int before, int n, int m, int after
#define LINES FOR(b, before) FOR(a, after)
#define IN(i) in[(b * n + (i)) * after + a]
#define OUT(j) out[(b * m + (j)) * after + a]
#define PUT(j, value) OUT(j) = adds ? OUT(j) + (value) : (value)

/* A line of the input fits in the registers. */
INLINE void along(STEP, int adds)
{
    LINES {
        lanes line[LONGEST_LINE];
        UNROLLED FOR(i, n) line[i] = IN(i);
        UNROLLED FOR(j, m) {
            lanes sum = adds ? OUT(j) : splat(0);
            UNROLLED FOR(i, n) sum += table[j * n + i] * line[i];
            OUT(j) = sum;
        }
    }
}

/* The same with half the products, for a table that is `parity` times its mirror image. It is given as its first
   rows, each with the factors of the line's even part and then those of its odd part. */
INLINE void along_even_odd(STEP, int adds, int parity)
{
    const int evens = (n + 1) / 2;
    LINES {
        lanes parts[LONGEST_LINE];
        UNROLLED FOR(i, n / 2) {
            parts[i] = IN(i) + IN(n - 1 - i);
            parts[evens + i] = IN(i) - IN(n - 1 - i);
        }
        if (n % 2) parts[n / 2] = IN(n / 2);
        UNROLLED FOR(j, (m + 1) / 2) {
            lanes even = {0}, odd = {0};
            UNROLLED FOR(i, evens) even += table[j * n + i] * parts[i];
            UNROLLED FOR(i, n / 2) odd += table[j * n + evens + i] * parts[evens + i];
            if (2 * j + 1 == m) PUT(j, parity > 0 ? even : odd);
            else {
                PUT(j, even + odd);
                PUT(m - 1 - j, parity > 0 ? even - odd : odd - even);
            }
        }
    }
}

/* Some rows of a large table, which is given column by column. */
INLINE void dense_rows(STEP, int adds, int first, int rows)
{
    LINES {
        lanes sums[8] = {0};
        _Pragma("GCC unroll 1") FOR(i, n) UNROLLED FOR(j, rows) sums[j] += table[i * m + first + j] * IN(i);
        UNROLLED FOR(j, rows) PUT(first + j, sums[j]);
    }
}

INLINE void dense(STEP, int adds)
{
    _Pragma("GCC unroll 1") FOR(block, m / 8) dense_rows(out, in, table, before, n, m, after, adds, 8 * block, 8);
    if (m % 8) dense_rows(out, in, table, before, n, m, after, adds, m - m % 8, m % 8);
}

void $name(lanes *restrict dofs, lanes *restrict jets, const double *restrict tables, int components)
{
    FOR(component, components) {
        /* Hide that the tables stay the same, or the compiler would first copy each entry to the stack, in all lanes. */
        __asm__ volatile("" : "+r"(tables));
        $steps
        dofs += $dof_count;
        jets += $jet_count;
    }
}
