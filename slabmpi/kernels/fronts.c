/* Factorizing by nested dissection, depth first, so that small boxes stay in the cache. */

#include "tree.h"

/* Unknowns in a separator. Factors take a third fewer flops than an inverse, but a solve reads
 * them twice. */
enum { FACTORS_FROM = 256 };

/* Some of the matrix's own entries in a batch: the `chosen` ones of the `each` blocks of every box,
 * which lie at these rows and columns of sites in its front. Each has one of the separator. */
typedef struct {
    integer each;
    const integer *rows, *columns;
    integer count;
    const integer *chosen;
    const double *blocks; /* with so many `parts` to an entry */
    integer parts;
    const double *scale;
} Entries;

/* Add them where the factors will be, which is all zero at first. */
EXPORT void place_entries(const Factors *factors, integer index, const Entries *given)
{
    const Batch *batch = factors->batches + index;
    integer block = factors->block, size = batch->separator, parts = given->parts;
    const double *from = given->blocks, scale = *given->scale;
    for (integer n = 0; n < given->count; n++) {
        integer k = given->chosen[n] % given->each;
        Front front = front_of(factors, batch, given->chosen[n] / given->each);
        for (integer i = 0; i < block; i++, from += block * parts) {
            integer row = given->rows[k] * block + i, left = given->columns[k] * block;
            integer width = block;
            number *to;
            if (row >= size) {
                to = row_of(front.lower, row - size) + left;
            } else if (left >= size) {
                to = row_of(front.upper, row) + left - size;
            } else {
                integer top = row - row % batch->strip;
                Matrix strip = strip_of(front.own, top);
                to = row_of(strip, row - top) + left, width = least(block, strip.columns - left);
            }
            if (parts == 1)
                for (integer j = 0; j < width; j++) to[j] += (REAL)(scale * from[j]);
            else
                for (integer j = 0; j < 2 * width; j++) ((REAL *)to)[j] += (REAL)(scale * from[j]);
        }
    }
}

/* Add a child's Schur complement to the part of its parent's front that begins at (top, left); if
 * `lower`, only up to the diagonal. */
static void add_child(const Link *link, Matrix child, Matrix to, integer top, integer left,
                      bool lower)
{
    const Run *end = link->runs + link->run_count;
    for (const Run *down = link->runs; down < end; down++) {
        integer first = down->parent - top;
        if (first < 0 || first >= to.rows) continue;
        for (const Run *across = link->runs; across < end; across++) {
            integer column = across->parent - left;
            if (column < 0 || column >= to.columns || (lower && column >= first + down->length))
                continue;
            for (integer i = 0; i < down->length; i++)
                add(row_of(to, first + i) + column, row_of(child, down->child + i) + across->child,
                    lower ? least(across->length, first + i + 1 - column) : across->length);
        }
    }
}

EXPORT integer room_to_eliminate_front(const Factors *factors, integer index)
{
    integer size = factors->batches[index].separator, border = factors->batches[index].border;
    return factors->symmetric ? room_for_symmetric(size, size + border)
                              : size * stride_for(size + border) + room_to_reduce(size);
}

static void add_children(const Batch *batch, const Matrix *children, Matrix to, integer top,
                         integer left, bool lower)
{
    for (integer k = 0; k < batch->link_count; k++)
        if (children[k].first) add_child(batch->links + k, children[k], to, top, left, lower);
}

/* These two write -CA⁻¹B to the result; this one only its lower triangle. */
static bool eliminate_symmetric(const Batch *batch, Front front, const Matrix *children,
                                Matrix result, number *room)
{
    integer size = batch->separator, width = size + batch->border;
    Symmetric s = take_symmetric(&room, size, width);
    Matrix own = part(s.rows, 0, size, 0, size), coupling = part(s.rows, 0, size, size, width);
    for (integer top = 0; top < size; top += batch->strip)
        copy(strip_of(front.own, top), rows_of(own, top, size));
    copy(front.upper, coupling);
    add_children(batch, children, own, 0, 0, true);
    add_children(batch, children, coupling, 0, size, false);
    mirror(own);

    bool inverting = size < FACTORS_FROM;
    if (!inverting) s.strip = batch->strip;
    double growth = factorize(s, room);
    if (growth != growth) return false;
    subtract_complement(s, true, false, result);
    if (inverting) substitute(s);
    keep_factors(s, inverting, front.own, room);
    copy(part(s.factors, 0, size, size, width), front.upper);
    return true;
}

static bool eliminate_general(const Batch *batch, Front front, const Matrix *children,
                              Matrix result, number *room)
{
    integer size = batch->separator, width = size + batch->border;
    Matrix tableau = take_aligned(&room, size, width), own = part(tableau, 0, size, 0, size);
    Matrix solved = part(tableau, 0, size, size, width);
    copy(strip_of(front.own, 0), own);
    add_children(batch, children, own, 0, 0, false);
    add_children(batch, children, front.upper, 0, size, false);
    add_children(batch, children, front.lower, size, 0, false);

    /* Single precision, whose solves are corrected anyway, takes the quicker way. */
    if (!IS_SINGLE) copy(front.upper, solved);
    if (!reduce(IS_SINGLE ? own : tableau, true, room)) return false;
    if (IS_SINGLE) multiply(1, PLAIN, own, front.upper, false, solved);
    copy(own, strip_of(front.own, 0));
    multiply(-1, PLAIN, front.lower, solved, false, result);
    copy(solved, front.upper);
    transpose(front.lower, solved);
    multiply(1, TRANSPOSED, solved, own, false, front.lower);
    return true;
}

/* Factorize one box, and write its Schur complement. `below` has those of its children, or null
 * where it has none. Gives false if the front is singular. */
EXPORT integer eliminate_front(const Factors *factors, integer index, integer box,
                               number *const *below, number *complement, number *room)
{
    const Batch *batch = factors->batches + index;
    integer size = batch->separator, border = batch->border;
    bool symmetric = factors->symmetric;
    Front front = front_of(factors, batch, box);
    Matrix result = matrix_at(complement, border, border), children[MOST_CHILDREN];
    for (integer k = 0; k < batch->link_count; k++) {
        integer rows = factors->batches[batch->links[k].batch].border;
        children[k] = matrix_at(below[k], rows, rows);
    }
    if (!(symmetric ? eliminate_symmetric
                    : eliminate_general)(batch, front, children, result, room))
        return false;
    add_children(batch, children, result, size, size, symmetric);
    if (symmetric) mirror(result);
    return true;
}

EXPORT integer room_to_eliminate_tree(const Factors *factors, integer index)
{
    const Batch *batch = factors->batches + index;
    integer held = 0, needed = 0;
    for (const Link *link = batch->links; link < batch->links + batch->link_count; link++) {
        integer border = factors->batches[link->batch].border;
        held += padded(border * border);
        needed = most(needed, held + room_to_eliminate_tree(factors, link->batch));
    }
    return most(needed, held + room_to_eliminate_front(factors, index));
}

/* The same for a box and all that lie within it. */
EXPORT integer eliminate_tree(const Factors *factors, integer index, integer box,
                              number *complement, number *room)
{
    const Batch *batch = factors->batches + index;
    number *below[MOST_CHILDREN];
    for (integer k = 0; k < batch->link_count; k++) {
        const Link *link = batch->links + k;
        integer border = factors->batches[link->batch].border, child = link->boxes[box];
        below[k] = child < 0 ? NULL : take(&room, border, border).first;
        if (below[k] && !eliminate_tree(factors, link->batch, child, below[k], room)) return false;
    }
    return eliminate_front(factors, index, box, below, complement, room);
}
