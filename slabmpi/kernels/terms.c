/* Terms of a weak form, cell by cell. See discretization/cell_terms.py.
 *
 * A complex column is two real ones, in lanes side by side. */

#include "lanes.h"

typedef struct {
    const Banded *to_modes, *to_bubbles, *to_points;
    integer bubbles;
    const REAL *unseen, *compliance;
    const REAL *loads; /* (cells, columns, modes), if there are any */
} Scattering;

typedef struct {
    Cells cells;
    const integer *shape;
    integer points;             /* of one cell, in that shape */
    integer size;               /* the most that a cell's array comes to */
    const Banded *trial, *test; /* the second may be left out */
    const integer *numbers;     /* for each of the cells, its place in the arrays that follow */
    const REAL *factors, *weights; /* (cells,) and (cells or one for all, its parts, points) */
    integer weight_step, weight_parts;
    const Scattering *scattering;
    REAL *total;
} Term;

/* Point each lane to its cell's array in a stack of them. */
INLINE void choose(const Term *t, const Group *group, const REAL *stack, integer step,
                   const REAL **arrays)
{
    for (int k = 0; k < COUNT; k++) arrays[k] = stack + t->numbers[group->items[k]] * step;
}

INLINE void scale(const REAL *const *factors, integer count, const Lanes *given, Lanes *result)
{
    bool same = factors[0] == factors[COUNT - 1];
    for (integer i = 0; same && i < count; i++)
        for (int k = 0; k < VECTORS; k++)
            result[i].vectors[k] = factors[0][i] * given[i].vectors[k];
    for (integer i = 0; !same && i < count; i++) {
        Lanes factor = lanes_at(factors, i);
        put_product(result + i, &factor, given + i);
    }
}

INLINE void weigh(const Term *t, const Group *group, const Lanes *given, Lanes *restrict result)
{
    const REAL *weights[COUNT];
    choose(t, group, t->weights, t->weight_step, weights);
    scale(weights, t->points, given, result);
    for (integer i = 0; t->weight_parts > 1 && i < t->points; i++) {
        REAL turned[COUNT];
        for (int k = 0; k < COUNT; k += 2)
            turned[k] = -lane_of(given + i, k + 1), turned[k + 1] = lane_of(given + i, k);
        Lanes imaginary = lanes_at(weights, t->points + i);
        add_product(result + i, &imaginary, (const Lanes *)turned);
    }
}

/* Add to u what ρu scatters. The second is overwritten. */
INLINE void add_scattered(const Term *t, const Group *group, Lanes *u, Lanes *work, Lanes *room)
{
    Scattering s = *t->scattering;
    integer axes = t->cells.axes;
    const REAL *arrays[COUNT];
    fold(axes, t->shape, work);
    transform_lanes(axes, s.to_modes, work, work, t->size, room);
    if (s.loads) {
        choose(t, group, s.loads, t->cells.columns * t->points, arrays);
        for (int k = 0; k < COUNT; k++) arrays[k] += group->columns[k] * t->points;
        for (integer i = 0; i < t->points; i++) {
            Lanes load = lanes_at(arrays, i);
            add_multiple(work + i, -1, &load);
        }
    }
    for (integer i = 0; i < t->points; i++)
        if (!s.unseen[i]) work[i] = (Lanes){0};
    transform_lanes(axes, s.to_bubbles, work, work, t->size, room);
    choose(t, group, s.compliance, s.bubbles, arrays);
    scale(arrays, s.bubbles, work, work);
    transform_lanes(axes, s.to_points, work, work, t->size, room);
    fold(axes, t->shape, work);
    for (integer i = 0; i < t->points; i++) add_multiple(u + i, -1, work + i);
}

/* The lanes go in turn, since their cells may have nodes in common. */
INLINE void add_to_total(const Term *t, const Group *group, const Lanes *found)
{
    const Cells c = t->cells;
    for (int k = 0; k < (group->together ? 1 : group->count); k++) {
        REAL *total = t->total + place_of(&c, group, k);
        REAL factor = t->factors[t->numbers[group->items[k]]];
        for (integer i = 0; i < c.size; i++)
            if (group->together)
                add_multiple((Lanes *)(total + c.nodes[i] * c.columns), factor, found + i);
            else
                total[c.nodes[i] * c.columns] += factor * lane_of(found + i, k);
    }
}

static void add_group(const Term *t, const Group *group, Lanes *u)
{
    integer axes = t->cells.axes;
    Lanes *work = u + t->size, *room = work + t->size;
    gather_lanes(&t->cells, group, u);
    fold(axes, t->cells.shape, u);
    transform_lanes(axes, t->trial, u, u, t->size, room);
    fold(axes, t->shape, u);
    weigh(t, group, u, work);
    if (t->scattering) {
        add_scattered(t, group, u, work, room);
        weigh(t, group, u, work);
    }
    if (t->test) {
        fold(axes, t->shape, work);
        transform_lanes(axes, t->test, work, work, t->size, room);
        fold(axes, t->cells.shape, work);
    }
    add_to_total(t, group, work);
}

EXPORT integer room_for_term(const Term *term) { return 4 * COUNT * term->size; }

/* For its cells from `first` up to `end`. */
EXPORT void add_term(const Term *term, integer first, integer end, Lanes *room)
{
    const Cells *cells = &term->cells;
    for (integer lane = first * cells->columns; lane < end * cells->columns; lane += COUNT) {
        Group group = group_of(cells, lane, end * cells->columns);
        add_group(term, &group, room);
    }
}
