/* Solving and inverting by Gauss-Jordan elimination, nearly all of it in matrix products.
 *
 * Pivots are sought along rows. That makes the method as stable as Gaussian elimination (Dekker
 * and Hoffmann, Numer. Math. 54, 1989), and reads memory in order. */

#include "kernels.h"

enum { PANEL = 8 }; /* rows that are eliminated one by one */
static const REAL PIVOT_SLACK = 2; /* a diagonal within this factor of the largest entry stays */

typedef struct {
    Matrix whole;
    bool inverting;
    integer *swaps; /* for each row, the column that was swapped with its own */
    number *spare;
} Elimination;

INLINE void swap(number *one, number *other)
{
    number kept = *one;
    *one = *other, *other = kept;
}

INLINE integer pivot_in(const number *row, integer own, integer size)
{
    REAL limit = PIVOT_SLACK * size_of(row[own]);
    integer larger = 0, best = own;
    for (integer j = own; j < size; j++) larger |= size_of(row[j]) > limit;
    for (integer j = own; larger && j < size; j++)
        if (size_of(row[j]) > size_of(row[best])) best = j;
    return best;
}

static bool eliminate_panel(const Elimination *e, integer top, integer bottom)
{
    integer start = e->inverting ? 0 : top, end = e->whole.columns;
    bool regular = true;
    for (integer k = top; k < bottom; k++) {
        number *restrict own = row_of(e->whole, k);
        integer column = e->swaps[k] = pivot_in(own, k, e->whole.rows);
        for (integer i = top; column != k && i < bottom; i++)
            swap(row_of(e->whole, i) + k, row_of(e->whole, i) + column);
        regular &= own[k] != 0;
        number scale = reciprocal(own[k]), factors[PANEL];
        for (integer i = top; i < bottom; i++) {
            factors[i - top] = row_of(e->whole, i)[k];
            row_of(e->whole, i)[k] = i == k;
        }
        for (integer j = start; j < end; j++) own[j] *= scale;
        for (integer i = top; i < bottom; i++) {
            number *restrict row = row_of(e->whole, i), factor = factors[i - top];
            if (i != k)
                for (integer j = start; j < end; j++) row[j] -= factor * own[j];
        }
    }
    return regular;
}

/* Carry the elimination of the rows from `top` up to `bottom` over to some others. */
static void carry(const Elimination *e, integer top, integer bottom, Matrix others)
{
    for (integer k = top; k < bottom; k++)
        for (integer i = 0; e->swaps[k] != k && i < others.rows; i++)
            swap(row_of(others, i) + k, row_of(others, i) + e->swaps[k]);
    Matrix factors = part(others, 0, others.rows, top, bottom);
    if (e->inverting) { /* the inverse takes their place */
        Matrix moved = matrix_at(e->spare, factors.rows, factors.columns);
        copy(factors, moved);
        clear(factors);
        factors = moved;
    }
    integer start = e->inverting ? 0 : bottom, end = others.columns;
    multiply(-1, PLAIN, factors, part(e->whole, top, bottom, start, end), true,
             part(others, 0, others.rows, start, end));
}

static bool eliminate(const Elimination *e, integer top, integer bottom)
{
    if (bottom - top <= PANEL) return eliminate_panel(e, top, bottom);
    integer middle = top + ((bottom - top) / PANEL + 1) / 2 * PANEL;
    bool regular = eliminate(e, top, middle);
    carry(e, top, middle, rows_of(e->whole, middle, bottom));
    regular &= eliminate(e, middle, bottom);
    carry(e, middle, bottom, rows_of(e->whole, top, middle));
    return regular;
}

static integer room_for_swaps(integer size) { return padded(2 * size); }

integer room_to_reduce(integer size) { return room_for_swaps(size) + padded(size * size / 4); }

static void swap_rows(Matrix matrix, integer one, integer other, integer start)
{
    number *restrict first = row_of(matrix, one), *restrict second = row_of(matrix, other);
    for (integer j = start; j < matrix.columns; j++) swap(first + j, second + j);
}

/* Turn [A B] into [A⁻¹ A⁻¹B]; without `inverting`, the left part is lost. Gives false, and
 * infinite entries or NaN, if A is singular. */
bool reduce(Matrix tableau, bool inverting, number *room)
{
    integer size = tableau.rows;
    Elimination e = {tableau, inverting, (integer *)room, room + room_for_swaps(size)};
    bool regular = eliminate(&e, 0, size);
    for (integer k = size - 1; k >= 0; k--)
        if (e.swaps[k] != k) swap_rows(tableau, k, e.swaps[k], inverting ? 0 : size);
    return regular;
}

EXPORT integer room_to_solve(integer size, integer columns)
{
    return size * stride_for(size + columns) + room_to_reduce(size);
}

/* For stacks of matrices and their loads; the `inverses` may be null. Gives the number of
 * singular matrices. */
EXPORT integer solve_stack(integer count, integer size, integer columns, number *squares,
                           number *loads, number *solutions, number *inverses, number *room)
{
    Matrix tableau = take_aligned(&room, size, size + columns);
    Matrix left = part(tableau, 0, size, 0, size);
    Matrix right = part(tableau, 0, size, size, size + columns);
    integer singular = 0;
    for (integer k = 0; k < count; k++) {
        copy(matrix_in(squares, k, size, size), left);
        if (columns) copy(matrix_in(loads, k, size, columns), right);
        singular += !reduce(tableau, inverses != NULL, room);
        if (columns) copy(right, matrix_in(solutions, k, size, columns));
        if (inverses) copy(left, matrix_in(inverses, k, size, size));
    }
    return singular;
}
