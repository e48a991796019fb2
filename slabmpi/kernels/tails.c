/* Sums of squares for the error estimate. See discretization/tails.py. */

#include "lanes.h"

enum { MODES = 4 };

typedef struct {
    Cells cells;
    const Banded *transforms; /* to the last MODES along an axis, and to all of its modes */
    const REAL *weights;      /* one for each row of the values */
    integer stride;
    REAL *sums; /* (2 axes + 1, stride): of the last modes and of those before, then the weighted */
} Tails;

/* The next cell's values are in no cache. Each group asks for its share of them, in `portions`
 * between its other work, since the memory heeds only a few requests at a time. */
typedef struct {
    const REAL *corner;
    integer portion, portions;
} Ahead;

INLINE void ask_for(const Cells *c, Ahead *ahead)
{
    integer first = ahead->portion++ * c->size / ahead->portions;
    for (integer i = first; i < ahead->portion * c->size / ahead->portions; i++)
        for (integer k = 0; k < c->columns; k += COUNT)
            __builtin_prefetch(ahead->corner + c->nodes[i] * c->columns + k);
}

INLINE void keep_sums(const Group *group, const Lanes *sums, REAL *to)
{
    for (int k = 0; k < group->count; k++) to[k] = lane_of(sums, k);
}

INLINE Lanes weighted_squares(const Tails *t, const Group *group, const Lanes *cell)
{
    const Cells c = t->cells;
    const REAL *weights[COUNT];
    for (int k = 0; k < COUNT; k++) weights[k] = t->weights + c.corners[group->items[k]];
    Lanes total = {0}, square;
    for (integer line = 0; line < c.size; line += *c.shape) {
        Lanes sums = {0}; /* of its own, so that one line need not wait for the last */
        for (integer i = line; i < line + *c.shape; i++) {
            put_product(&square, cell + i, cell + i);
            if (group->together) {
                add_multiple(&sums, weights[0][c.nodes[i]], &square);
            } else {
                Lanes weight = lanes_at(weights, c.nodes[i]);
                add_product(&sums, &weight, &square);
            }
        }
        add_multiple(&total, 1, &sums);
    }
    return total;
}

static void sum_group(const Tails *t, const Group *group, Ahead ahead, REAL *sums, Lanes *cell)
{
    const Cells c = t->cells;
    integer order = *c.shape, lines = c.size / order, size = MODES * lines;
    Lanes *tails = cell + c.size;
    gather_lanes(&c, group, cell);
    ask_for(&c, &ahead);
    Lanes whole = weighted_squares(t, group, cell);
    keep_sums(group, &whole, sums + 2 * c.axes * t->stride);
    ask_for(&c, &ahead);
    fold(c.axes, c.shape, cell);
    for (integer step = lines; step; step /= order) {
        Lanes *found = tails, *spare = tails + size, squares[2] = {0};
        ask_for(&c, &ahead);
        multiply_along(t->transforms, lines / step, step, cell, found);
        ask_for(&c, &ahead);
        for (integer other = 1; other < lines; other *= order) {
            integer after = other < step ? other : other * MODES;
            multiply_along(t->transforms + 1, size / after / order, after, found, spare);
            Lanes *done = found;
            found = spare, spare = done;
        }
        for (integer before = 0; before < size; before += 2 * step) /* the last, then the rest */
            for (integer i = before; i < before + step; i++)
                for (int m = 0; m < 2; m++)
                    add_product(squares + m, found + i + m * step, found + i + m * step);
        for (int m = 0; m < 2; m++, sums += t->stride) keep_sums(group, squares + m, sums);
    }
}

EXPORT integer room_for_tails(const Tails *t)
{
    return COUNT * (t->cells.size + 2 * MODES * t->cells.size / *t->cells.shape);
}

/* For its cells from `first` up to `end`. A row of the sums takes their columns in turn. */
EXPORT void sum_tails(const Tails *t, integer first, integer end, Lanes *room)
{
    const Cells *cells = &t->cells;
    for (integer lane = first * cells->columns; lane < end * cells->columns; lane += COUNT) {
        Group group = group_of(cells, lane, end * cells->columns);
        integer next = cells->corners[least(group.items[COUNT - 1] + 1, end - 1)];
        integer steps = 2 + 2 * cells->axes, groups = (cells->columns + COUNT - 1) / COUNT;
        Ahead ahead = {cells->values + next * cells->columns, group.columns[0] / COUNT * steps,
                       groups * steps};
        sum_group(t, &group, ahead, t->sums + lane, room);
    }
}

static void add_squares(Matrix values, const number *weights, number *restrict sums)
{
    for (integer i = 0; i < values.rows; i++) {
        const number *restrict row = row_of(values, i), weight = weights[i];
        for (integer j = 0; j < values.columns; j += STRETCH / sizeof(number))
            ask_ahead(row + j, FORWARDS);
        for (integer j = 0; j < values.columns; j++) sums[j] += weight * row[j] * row[j];
    }
}

/* Add the squares in each column, with a weight for each row. */
EXPORT void sum_squares(integer rows, integer columns, number *values, const number *weights,
                        number *sums)
{
    add_squares(matrix_at(values, rows, columns), weights, sums);
}
