/* Arrays on the nodes of a cell, for several cells and columns at once. See linalg/lanes.py. */

#include "kernels.h"

/* A cache line of values, each of another cell or column. */
enum { VECTORS = 64 / VECTOR, COUNT = VECTORS * REALS };
typedef struct {
    vector vectors[VECTORS];
} Lanes;

/* Some cells of a grid. Each has `size` rows of the `values`, at its corner's plus the `nodes`. */
typedef struct {
    integer axes, size;
    const integer *shape, *nodes, *corners;
    integer columns;
    const REAL *values;
} Cells;

/* The cell and the column in each lane. Those after the first `count` repeat the last. */
typedef struct {
    int count;
    bool together; /* all are columns of one cell */
    integer items[COUNT], columns[COUNT];
} Group;

/* Count through the columns of all cells, and take those from the `first`, but none from `end`. */
INLINE Group group_of(const Cells *cells, integer first, integer end)
{
    Group group = {.count = least(COUNT, end - first)};
    integer item = first / cells->columns, column = first % cells->columns;
    for (int k = 0; k < COUNT; k++) {
        group.items[k] = item, group.columns[k] = column;
        if (k + 1 < group.count && ++column == cells->columns) column = 0, item++;
    }
    group.together = group.count == COUNT && group.items[0] == item;
    return group;
}

/* Of a lane's first value. */
INLINE integer place_of(const Cells *cells, const Group *group, int lane)
{
    return cells->corners[group->items[lane]] * cells->columns + group->columns[lane];
}

/* Take the same entry of an array for each lane. */
INLINE Lanes lanes_at(const REAL *const *arrays, integer index)
{
    Lanes found;
    UNROLLED for (int k = 0; k < COUNT; k++) found.vectors[k / REALS][k % REALS] = arrays[k][index];
    return found;
}

INLINE REAL lane_of(const Lanes *lanes, int k) { return ((const REAL *)lanes)[k]; }

INLINE void put_lanes(Lanes *to, const Lanes *from)
{
    for (int k = 0; k < VECTORS; k++) to->vectors[k] = from->vectors[k];
}

INLINE void put_product(Lanes *result, const Lanes *first, const Lanes *second)
{
    for (int k = 0; k < VECTORS; k++) result->vectors[k] = first->vectors[k] * second->vectors[k];
}

INLINE void add_product(Lanes *total, const Lanes *first, const Lanes *second)
{
    for (int k = 0; k < VECTORS; k++) total->vectors[k] += first->vectors[k] * second->vectors[k];
}

INLINE void add_multiple(Lanes *total, REAL factor, const Lanes *term)
{
    for (int k = 0; k < VECTORS; k++) total->vectors[k] += factor * term->vectors[k];
}

/* A few rows of a matrix, which are zero outside these columns. */
typedef struct {
    integer top, height, first, end;
} Band;

typedef struct {
    integer rows, columns;
    const REAL *transposed;
    integer count;
    const Band *bands;
} Banded;

/* lanes.c */
void gather_lanes(const Cells *cells, const Group *group, Lanes *result);
/* Along each axis, replace the nodes at equal distances from the middle by their sum and their
 * difference. Doing that twice only scales them. */
void fold(integer axes, const integer *shape, Lanes *values);
/* Multiply an array (before, columns, after) by a matrix. */
void multiply_along(const Banded *matrix, integer before, integer after, const Lanes *given,
                    Lanes *result);
/* Do so along each axis. The room holds two arrays of `size`, the most that it comes to. */
void transform_lanes(integer axes, const Banded *matrices, const Lanes *given, Lanes *result,
                     integer size, Lanes *room);
