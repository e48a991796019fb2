/* Factorizing by nested dissection, depth first, so that small boxes stay in the cache. */

#include "tree.h"

/* Put the matrix's own entries where the factors of a batch will be. There are `count` blocks for
 * each box, at these rows and columns of sites in its front; each has one of the separator. */
EXPORT void place_entries(const Factors *factors, integer index, integer count, const integer *rows,
                          const integer *columns, const number *blocks)
{
    const Batch *batch = factors->batches + index;
    integer block = factors->block, size = batch->separator;
    for (integer box = 0; box < batch->count; box++) {
        Front front = front_of(factors, batch, box);
        for (integer top = 0; top < size; top += batch->strip) clear(strip_of(batch, front, top));
        clear(front.upper), clear(front.lower);
        for (integer k = 0; k < count; k++)
            for (integer i = 0; i < block; i++, blocks += block) {
                integer row = rows[k] * block + i, left = columns[k] * block, width = block;
                number *to;
                if (row >= size) {
                    to = row_of(front.lower, row - size) + left;
                } else if (left >= size) {
                    to = row_of(front.upper, row) + left - size;
                } else {
                    integer top = row - row % batch->strip;
                    Matrix strip = strip_of(batch, front, top);
                    to = row_of(strip, row - top) + left,
                    width = least(block, strip.columns - left);
                }
                add(to, blocks, width);
            }
    }
}

/* Add a child's Schur complement to the part of its parent's front that begins at (top, left); if
 * `lower`, only up to the diagonal. */
VECTORIZED static void add_child(const Link *link, Matrix child, Matrix to, integer top,
                                 integer left, bool lower)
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
    return size * padded(size + border) + room_to_reduce(size);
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
    Matrix tableau = take_aligned(&room, size, size + border),
           own = part(tableau, 0, size, 0, size);
    Matrix solved = part(tableau, 0, size, size, size + border);
    Matrix result = matrix_at(complement, border, border), children[MOST_CHILDREN];

    for (integer top = 0; top < size; top += batch->strip)
        copy(strip_of(batch, front, top), rows_of(own, top, size));
    for (integer k = 0; k < batch->link_count; k++) {
        const Link *link = batch->links + k;
        integer rows = factors->batches[link->batch].border;
        if (!(children[k] = matrix_at(below[k], rows, rows)).first) continue;
        add_child(link, children[k], own, 0, 0, symmetric);
        add_child(link, children[k], front.upper, 0, size, false);
        add_child(link, children[k], front.lower, size, 0, false);
    }
    if (symmetric) mirror(own);
    if (!invert_and_solve(tableau, front.upper, symmetric, room)) return false;
    for (integer top = 0; top < size; top += batch->strip) {
        Matrix strip = strip_of(batch, front, top);
        copy(part(own, top, top + strip.rows, 0, strip.columns), strip);
    }

    if (symmetric)
        multiply_lower(-1, TRANSPOSED, front.upper, solved, false, result);
    else
        multiply(-1, PLAIN, front.lower, solved, false, result);
    copy(solved, front.upper);
    if (!symmetric) {
        transpose(front.lower, solved);
        multiply(1, TRANSPOSED, solved, own, false, front.lower);
    }
    for (integer k = 0; k < batch->link_count; k++)
        if (children[k].first)
            add_child(batch->links + k, children[k], result, size, size, symmetric);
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
