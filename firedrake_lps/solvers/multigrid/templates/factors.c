/* The storage of an incomplete LU factorization, with all unknowns of a node as one dense block. Needs blocks.h.

   Neighbouring rows with the same columns form a group, which shares its indices, and whose pivot is inverted as a whole.
   The pattern must be symmetric, so that a row has all of a group's columns or none.

   A sweep is bound by memory traffic, so the factors are single precision, or half if the processor and their range
   allow. They are stored in the order in which the sweeps read them: L from the first group down, then U from the last
   group up. U's columns go from right to left, so it ends with the inverted pivot. */

#include <petscmat.h>

#define TALLEST 3 /* rows of a group; the sums of more would not fit in the registers */

/* Run a statement with a group's height as a constant, so that its loops are unrolled. */
#define WITH_CONSTANT(name, height, statement) \
    if ((height) == 1) { enum { name = 1 }; statement; } \
    else if ((height) == 2) { enum { name = 2 }; statement; } \
    else { enum { name = TALLEST }; statement; }

/* A group's part of L or of U. Its blocks are [column][row], and it ends where the next panel begins. */
typedef struct { int row, height, first_column, first_block; } Panel;

typedef struct {
    int rows, groups, owned_entries, entries, may_halve, is_half;
    Mat border;
    const char *has_border_row;     /* for each node of the rank's cells */
    double *units;                  /* one for each place in a block; zero until the first values come */
    int *group_of;                  /* each row */
    Panel *panels;                  /* and one that marks their end */
    int *columns;
    float *blocks;
    column *work;                   /* one per row; while the factors are made, it holds D */
    const int *row_of;
    const int *place;               /* of each [row][unknown] among the entries; one past them if it is not free */
    double *scales;                 /* D, for a vector's owned entries and then its ghosts; zero where not free */
    float *scaled;                  /* such a vector times D */
    int *slots;                     /* for each column, where the group at hand has its blocks */
} Factors;

INLINE Panel *lower_panel(const Factors *f, int group) { return f->panels + group; }
INLINE Panel *upper_panel(const Factors *f, int group) { return f->panels + 2 * f->groups - 1 - group; }
INLINE const int *columns_of(const Factors *f, const Panel *panel) { return f->columns + panel->first_column; }
INLINE int length_of(const Panel *panel) { return panel[1].first_column - panel->first_column; }
INLINE float *block_at(const Factors *f, int k) { return f->blocks + (size_t)k * BLOCK; }

/* The number of the block in a row and a column of the pivot, which ends an upper panel. */
INLINE int pivot_block(const Panel *upper, int height, int r, int c) { return upper[1].first_block - (c + 1) * height + r; }

/* Run a statement for a group's two panels. */
#define FOR_PANELS(panel, group) FOR(side, 2) \
    for (const Panel *panel = side ? upper_panel(f, group) : lower_panel(f, group); panel; panel = 0)

static int are_alike(int row, int other, const int *start, const int *nodes)
{
    const int count = start[row + 1] - start[row];
    return count == start[other + 1] - start[other] && !memcmp(nodes + start[row], nodes + start[other], count * sizeof(int));
}

/* Divide the sorted block rows start and nodes into groups, and return how many indices they need. */
int find_groups(Factors *f, const int *start, const int *nodes)
{
    int indices = f->groups = 0;
    for (int first = 0, alike; first < f->rows; first += alike) {
        for (alike = 1; first + alike < f->rows && are_alike(first, first + alike, start, nodes);) alike++;
        const int groups = (alike + TALLEST - 1) / TALLEST; /* of even heights, since single rows are the slowest */
        FOR(r, alike) f->group_of[first + r] = f->groups + r * groups / alike;
        f->groups += groups;
        indices += groups * (start[first + 1] - start[first]);
    }
    return indices;
}

/* Lay out the panels of those groups. */
void lay_out(Factors *f, const int *start, const int *nodes)
{
    for (int row = f->rows - 1; row >= 0; row--) {
        Panel *lower = lower_panel(f, f->group_of[row]);
        *lower = *upper_panel(f, f->group_of[row]) = (Panel){row, lower->height + 1};
    }
    FOR(number, 2 * f->groups) {
        Panel *panel = f->panels + number;
        const int row = panel->row;
        int next = panel->first_column;
        if (number < f->groups) for (int k = start[row]; nodes[k] < row; k++) f->columns[next++] = nodes[k];
        else for (int k = start[row + 1] - 1; k >= start[row] && nodes[k] >= row; k--) f->columns[next++] = nodes[k];
        panel[1].first_column = next;
        panel[1].first_block = panel->first_block + length_of(panel) * panel->height;
    }
}
