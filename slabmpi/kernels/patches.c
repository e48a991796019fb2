/* Merging pairs of boxes, whose maps take the values on their faces to the fluxes. See
 * linalg/patches.py. */

#include "kernels.h"

/* A face of one of the two boxes: where it begins there and in their union. */
typedef struct {
    integer own, place, length;
} Face;

typedef struct {
    integer shared, count;
    const Face *faces;
} Half;

typedef struct {
    integer size, between, merged; /* unknowns around a box, between the two, and around both */
    const Half *halves;
} Merge;

/* Copy what a box has for the face between the two, and add its part of the pivot. */
static void take_shared(const Half *half, Matrix map, Matrix pivot, Matrix right, Matrix left)
{
    integer first = half->shared, end = first + pivot.rows;
    for (integer i = 0; i < pivot.rows; i++)
        for (integer j = 0; j < pivot.rows; j++)
            row_of(pivot, i)[j] -= row_of(map, first + i)[first + j];
    for (const Face *face = half->faces; face < half->faces + half->count; face++) {
        integer own = face->own, place = face->place, length = face->length;
        copy(part(map, first, end, own, own + length),
             part(right, 0, right.rows, place, place + length));
        copy(part(map, own, own + length, first, end), rows_of(left, place, place + length));
    }
}

static void add_outer(const Half *half, Matrix map, Matrix merged)
{
    const Face *end = half->faces + half->count;
    for (const Face *down = half->faces; down < end; down++)
        for (integer i = 0; i < down->length; i++)
            for (const Face *across = half->faces; across < end; across++)
                add(row_of(merged, down->place + i) + across->place,
                    row_of(map, down->own + i) + across->own, across->length);
}

EXPORT integer room_to_merge(const Merge *merge)
{
    integer between = merge->between;
    return between * (stride_for(between + merge->merged + 1) + padded(merge->merged)) +
           room_to_reduce(between);
}

/* `pairs` (count, 2) number the boxes' maps. The `lefts` may be null. The `growths` are the
 * largest entries of each response and of its probe's solution. */
EXPORT void merge_boxes(const Merge *merge, integer count, const integer *pairs, number *maps,
                        const number *probes, integer symmetric, integer is_last, number *merged,
                        number *responses, number *pivots, number *lefts, double *growths,
                        number *room)
{
    integer size = merge->merged, between = merge->between;
    Matrix tableau = take_aligned(&room, between, between + size + 1);
    Matrix right = part(tableau, 0, between, between, between + size);
    Matrix left = take(&room, size, between);
    for (integer k = 0; k < count; k++, pairs += 2, probes += between) {
        Matrix pivot = matrix_in(pivots, k, between, between), own[2];
        Matrix result = matrix_in(merged, k, size, size);
        if (lefts) left = matrix_in(lefts, k, size, between);
        clear(pivot);
        for (int half = 0; half < 2; half++) {
            own[half] = matrix_in(maps, pairs[half], merge->size, merge->size);
            take_shared(merge->halves + half, own[half], pivot, right, left);
        }
        /* Next to a resonance, a map's errors cancel later only if they are left unsymmetric. */
        bool halved = symmetric;
        for (integer j = 0; j < size; j++) halved &= *row_of(left, j) == right.first[j];
        copy(pivot, tableau);
        for (integer i = 0; i < between; i++) row_of(right, i)[size] = probes[i];
        reduce(tableau, false, room);
        growths[k] = largest(part(tableau, 0, between, between, tableau.columns));
        copy(right, matrix_in(responses, k, between, size));
        halved &= growths[k] <= MOST_GROWTH;
        (halved ? multiply_lower : multiply)(1, PLAIN, left, right, false, result);
        for (int half = 0; half < 2; half++) add_outer(merge->halves + half, own[half], result);
        if (halved) mirror(result);
        if (symmetric && is_last && !halved) keep_symmetric_part(result);
    }
}

/* From the boxes' `fluxes`, write the merged ones', and the `solutions` between them for zero on
 * their surfaces. The joints are symmetric; with a `step` of zero, one stands for all. The room is
 * as for `solve_stack`. */
EXPORT void merge_fluxes(const Merge *merge, integer count, const integer *pairs, integer columns,
                         number *fluxes, number *responses, number *pivots, integer step,
                         number *merged, number *solutions, number *room)
{
    integer size = merge->merged, between = merge->between;
    Matrix tableau = take_aligned(&room, between, between + columns);
    Matrix shared = part(tableau, 0, between, between, between + columns);
    for (integer k = 0; k < count; k++, pairs += 2) {
        Matrix result = matrix_in(merged, k, size, columns);
        clear(shared);
        for (const Half *half = merge->halves; half < merge->halves + 2; half++) {
            Matrix own = matrix_in(fluxes, pairs[half - merge->halves], merge->size, columns);
            for (integer i = 0; i < between; i++)
                add(row_of(shared, i), row_of(own, half->shared + i), columns);
            for (const Face *face = half->faces; face < half->faces + half->count; face++)
                copy(rows_of(own, face->own, face->own + face->length),
                     rows_of(result, face->place, size));
        }
        if (!is_zero(shared)) {
            Matrix response = matrix_in(responses, k * step, between, size);
            multiply(1, TRANSPOSED, response, shared, true, result);
            copy(matrix_in(pivots, k * step, between, between), tableau);
            reduce(tableau, false, room);
        }
        copy(shared, matrix_in(solutions, k, between, columns));
    }
}
