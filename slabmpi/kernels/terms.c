/* Terms of a weak form, cell by cell. See discretization/cell_terms.py.
 *
 * They serve in real numbers alone: a complex array is taken as its two `parts`. */

#include "kernels.h"

typedef struct {
    const Matrix *to_modes, *to_bubbles, *to_nodes;
    integer bubbles;
    const number *unseen, *compliance;
    const number *loads; /* (cells, parts, modes), if there are any */
} Scattering;

typedef struct {
    integer axes, nodes, points; /* the last two count through one cell */
    integer size;                /* the most that a cell's array comes to */
    const Matrix *trial, *test;  /* the second may be left out */
    const integer *cells;
    const number *factors, *weights; /* (cells,) and (cells or one for all, its parts, points) */
    integer weight_step, weight_parts;
    const Scattering *scattering;
    integer columns, parts;
    const number *values;
    number *total;
} Term;

/* Add `sign` times the products of the entries, or put them in the total's place. */
INLINE void add_products(number *total, bool adding, REAL sign, const number *first,
                         const number *second, integer count)
{
    for (integer i = 0; i < count; i++)
        total[i] = adding ? total[i] + sign * first[i] * second[i] : first[i] * second[i];
}

INLINE void subtract(number *restrict total, const number *restrict term, integer count)
{
    for (integer i = 0; i < count; i++) total[i] -= term[i];
}

INLINE void weigh(Term t, integer item, Matrix given, Matrix found)
{
    const number *weights = t.weights + item * t.weight_step;
    for (integer part = 0; part < t.parts; part++) {
        add_products(row_of(found, part), false, 1, weights, row_of(given, part), t.points);
        if (t.weight_parts > 1)
            add_products(row_of(found, part), true, part ? 1 : -1, weights + t.points,
                         row_of(given, !part), t.points);
    }
}

/* Add to one part of u what the same part of ρu scatters. The second is overwritten. */
INLINE void add_scattered(Term t, integer item, integer part, number *u, number *reaction,
                          number *other, number *room)
{
    Scattering s = *t.scattering;
    transform(t.axes, s.to_modes, reaction, other, t.size, room);
    if (s.loads) subtract(other, s.loads + (item * t.parts + part) * t.points, t.points);
    add_products(reaction, false, 1, other, s.unseen, t.points);
    transform(t.axes, s.to_bubbles, reaction, other, t.size, room);
    add_products(reaction, false, 1, other, s.compliance + item * s.bubbles, s.bubbles);
    transform(t.axes, s.to_nodes, reaction, other, t.size, room);
    subtract(u, other, t.points);
}

VECTORIZED static void add_column(const Term *term, integer item, integer column, number *room)
{
    const Term t = *term;
    integer width = t.columns * t.parts, first = t.cells[item] * t.nodes * width + column * t.parts;
    Matrix u = take_aligned(&room, t.parts, t.size), weighed = take_aligned(&room, t.parts, t.size);
    number *other = take(&room, 1, t.size).first;
    for (integer part = 0; part < t.parts; part++) {
        for (integer i = 0; i < t.nodes; i++) other[i] = t.values[first + part + i * width];
        transform(t.axes, t.trial, other, row_of(u, part), t.size, room);
    }
    weigh(t, item, u, weighed);
    if (t.scattering) {
        for (integer part = 0; part < t.parts; part++)
            add_scattered(t, item, part, row_of(u, part), row_of(weighed, part), other, room);
        weigh(t, item, u, weighed);
    }
    for (integer part = 0; part < t.parts; part++) {
        number *found = t.test ? other : row_of(weighed, part), factor = t.factors[item];
        if (t.test) transform(t.axes, t.test, row_of(weighed, part), found, t.size, room);
        for (integer i = 0; i < t.nodes; i++)
            t.total[first + part + i * width] += factor * found[i];
    }
}

EXPORT integer room_for_term(const Term *term)
{
    return (2 * term->parts + 3) * stride_for(term->size);
}

/* Ask the memory for one column's share of a cell. */
INLINE void ask_for(const Term *term, integer item, integer column)
{
    integer share = term->nodes * term->parts;
    integer first = (term->cells[item] * term->columns + column) * share;
    for (integer k = first; k < first + share; k += padded(1)) {
        __builtin_prefetch(term->values + k, 0, 2);
        __builtin_prefetch(term->total + k, 1, 2);
    }
}

/* For the items of its `cells` from `first` up to `end`. */
EXPORT void add_term(const Term *term, integer first, integer end, number *room)
{
    for (integer item = first; item < end; item++)
        for (integer column = 0; column < term->columns; column++) {
            if (item + 1 < end) ask_for(term, item + 1, column);
            add_column(term, item, column, room);
        }
}
