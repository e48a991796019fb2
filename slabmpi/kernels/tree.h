/* The tree of a nested dissection, as linalg/front_tree.py lays it out.
 *
 * A front [[A, B], [C, D]] keeps A⁻¹, A⁻¹B and CA⁻¹. If it is symmetric, the last is left out, and
 * the first is cut into strips of rows that end at the diagonal. A large one keeps the factors of
 * symmetric.c in the place of both, with those of A transposed. */

#include "kernels.h"

enum { MOST_CHILDREN = 2 };

/* Rows of a child's border, and where they lie in its parent's separator or else in its border,
 * which is counted after the separator. */
typedef struct {
    integer child, parent, length;
} Run;

typedef struct {
    integer batch;
    const integer *boxes; /* the child of each parent; negative for none */
    integer run_count;
    const Run *runs;
} Link;

/* Equal boxes. Sizes count unknowns. */
typedef struct {
    integer count, separator, border, strip;
    integer first_box, first_unknown; /* among those of all batches */
    const integer (*places)[3];       /* of each box's three matrices, among all entries */
    integer link_count;
    const Link *links;
} Batch;

typedef struct {
    const Batch *batches;
    integer block, symmetric;
    number *entries;
    bool *joined; /* for each front's strips, from its first unknown on; all false at first */
} Factors;

typedef struct {
    Strips own;
    Matrix upper, lower;
} Front;

INLINE Front front_of(const Factors *factors, const Batch *batch, integer box)
{
    integer size = batch->separator, border = batch->border;
    const integer *places = batch->places[box];
    bool *joined = factors->joined + batch->first_unknown + box * size;
    return (Front){{factors->entries + places[0], size, batch->strip, joined},
                   matrix_at(factors->entries + places[1], size, border),
                   matrix_at(factors->entries + places[2], factors->symmetric ? 0 : border, size)};
}
