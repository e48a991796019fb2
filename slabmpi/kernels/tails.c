/* Sums of squares for the error estimate. See discretization/tails.py and accuracy/norms.py. */

#include "kernels.h"

/* A cache line of values, each of another cell or column. Compilers keep a vector in registers
 * only if the processor has some of its size. */
typedef REAL Half __attribute__((vector_size(32), aligned(sizeof(REAL))));
typedef struct {
    Half halves[2];
} Lanes;
enum { COUNT = sizeof(Lanes) / sizeof(REAL), MODES = 4 };

typedef struct {
    integer axes, order, size;
    const integer *nodes; /* the rows of a cell's values, after its corner's */
    const REAL *tail;     /* (order, MODES): the last coefficients along an axis */
    const REAL *root;     /* (order, order), upper triangular; it gives the norm along one */
    integer columns;
    const REAL *values;
} Cells;

INLINE void add_multiple(Lanes *total, REAL factor, const Lanes *term)
{
    for (int k = 0; k < 2; k++) total->halves[k] += factor * term->halves[k];
}

INLINE void add_square(Lanes *total, const Lanes *term)
{
    for (int k = 0; k < 2; k++) total->halves[k] += term->halves[k] * term->halves[k];
}

/* Count through the columns of all cells, and take so many from the `first`. */
INLINE void gather_lanes(const Cells *c, const integer *corners, integer first, int count,
                         Lanes *cell)
{
    bool together = count == COUNT && first % c->columns + COUNT <= c->columns;
    for (int k = 0; k < (together ? 1 : COUNT); k++) {
        integer lane = first + least(k, count - 1), columns = c->columns;
        const REAL *from = c->values + corners[lane / columns] * columns + lane % columns;
        for (integer i = 0; i < c->size; i++)
            if (together)
                for (int j = 0; j < 2; j++)
                    cell[i].halves[j] = ((const Half *)(from + c->nodes[i] * columns))[j];
            else
                ((REAL *)(cell + i))[k] = from[c->nodes[i] * columns];
    }
}

/* Give (lines, MODES) along the axis whose nodes are a `step` apart. On the way, ask the memory for
 * a stretch of each row of the cell `ahead`. */
INLINE void take_tails(const Cells *c, const Lanes *cell, integer step, const REAL *ahead,
                       Lanes *tails)
{
    const integer *rows = c->nodes, pace = COUNT / c->axes;
    for (integer before = 0; before < c->size; before += c->order * step)
        for (integer line = before; line < before + step; line++, tails += MODES) {
            Lanes sums[MODES] = {0};
            const REAL *wanted = ahead + *rows * c->columns, *factors = c->tail;
            for (integer k = 0; k < c->order; k++, wanted += pace, factors += MODES) {
                __builtin_prefetch(wanted);
#pragma GCC unroll 4
                for (int m = 0; m < MODES; m++)
                    add_multiple(sums + m, factors[m], cell + line + k * step);
            }
#pragma GCC unroll 4
            for (int m = 0; m < MODES; m++) tails[m] = sums[m];
            rows += c->order;
        }
}

/* Multiply those by the root, along another axis whose lines are a `step` apart. */
INLINE void apply_root(const Cells *c, integer step, Lanes *tails)
{
    for (integer before = 0; before * c->order < c->size; before += c->order * step)
        for (integer line = before; line < before + step; line++)
            for (integer i = 0; i < c->order; i++) {
                Lanes sums[MODES] = {0}, *own = tails + (line + i * step) * MODES, *term = own;
                for (integer k = i; k < c->order; k++, term += step * MODES)
#pragma GCC unroll 4
                    for (int m = 0; m < MODES; m++)
                        add_multiple(sums + m, c->root[i * c->order + k], term + m);
#pragma GCC unroll 4
                for (int m = 0; m < MODES; m++) own[m] = sums[m];
            }
}

VECTORIZED static void sum_lanes(Cells c, integer cells, const integer *corners, integer first,
                                 integer stride, REAL *sums, Lanes *room)
{
    integer count = least(COUNT, cells * c.columns - first), lines = c.size / c.order;
    integer next = corners[least(first / c.columns + 1, cells - 1)];
    Lanes *tails = room + c.size;
    gather_lanes(&c, corners, first, count, room);
    const REAL *ahead = c.values + next * c.columns + first % c.columns * c.order;
    for (integer step = lines; step; step /= c.order, ahead += c.order * COUNT / c.axes) {
        take_tails(&c, room, step, ahead, tails);
        for (integer other = 1; other < lines; other *= c.order) apply_root(&c, other, tails);
        Lanes squares[MODES] = {0};
        for (integer line = 0; line < lines; line++)
#pragma GCC unroll 4
            for (int m = 0; m < MODES; m++) add_square(squares + m, tails + line * MODES + m);
        for (int m = 0; m < 2; m++, sums += stride) {
            Lanes total = squares[m];
            add_multiple(&total, 1, squares + m + 2);
            memcpy(sums + first, &total, count * sizeof(REAL));
        }
    }
}

EXPORT integer room_for_tails(const Cells *c)
{
    return COUNT * (c->size + MODES * c->size / c->order);
}

/* The `sums` over the other axes are (axes, even and odd modes, stride); each row takes the
 * columns of these cells in turn. */
EXPORT void sum_tails(const Cells *c, integer cells, const integer *corners, integer stride,
                      REAL *sums, Lanes *room)
{
    for (integer first = 0; first < cells * c->columns; first += COUNT)
        sum_lanes(*c, cells, corners, first, stride, sums, room);
}

VECTORIZED static void add_squares(Matrix values, const number *weights, number *restrict sums)
{
    for (integer i = 0; i < values.rows; i++) {
        const number *restrict row = row_of(values, i), weight = weights[i];
        for (integer j = 0; j < values.columns; j += COUNT)
            __builtin_prefetch((const char *)(row + j) + AHEAD);
        for (integer j = 0; j < values.columns; j++) sums[j] += weight * row[j] * row[j];
    }
}

/* Add the squares in each column, with a weight for each row. */
EXPORT void sum_squares(integer rows, integer columns, number *values, const number *weights,
                        number *sums)
{
    add_squares(matrix_at(values, rows, columns), weights, sums);
}
