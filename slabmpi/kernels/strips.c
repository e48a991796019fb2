/* Keeping the factors of symmetric.c in half of a square, and solving with them. */

#include "kernels.h"

/* The right part of the factors is left as it is. */
void keep_factors(Symmetric s, bool inverting, Strips kept, number *room)
{
    if (inverting) invert_factors(s, room);
    for (integer top = 0, k = 0; top < kept.size; top += kept.strip, k++) {
        Matrix strip = strip_of(kept, top);
        kept.joined[k] = inverting ? k > 0 : s.joined[k];
        if (inverting)
            copy(part(s.factors, top, strip.columns, 0, strip.columns), strip);
        else
            transpose(part(s.factors, 0, strip.columns, top, strip.columns), strip);
    }
}

void apply_pivots(Strips factors, Form form, Matrix load, Matrix result)
{
    for (integer top = 0; top < factors.size; top += factors.strip) {
        Matrix strip = strip_of(factors, top);
        integer first = pivot_of(factors.joined, factors.strip, top), end = strip.columns;
        multiply(1, form, part(strip, 0, strip.rows, first, end), rows_of(load, first, end), false,
                 rows_of(result, top, end));
        multiply(1, TRANSPOSED, part(strip, 0, strip.rows, first, top), rows_of(load, top, end),
                 true, rows_of(result, first, top));
    }
}

void solve_triangle(Strips factors, Form form, Matrix values)
{
    integer count = (factors.size + factors.strip - 1) / factors.strip;
    for (integer k = 1; k < count; k++) {
        integer top = (form == PLAIN ? k : count - k) * factors.strip;
        Matrix strip = strip_of(factors, top), own = rows_of(values, top, strip.columns);
        Matrix before = rows_of(values, 0, pivot_of(factors.joined, factors.strip, top));
        multiply(-1, form, part(strip, 0, strip.rows, 0, before.rows), form == PLAIN ? before : own,
                 true, form == PLAIN ? own : before);
    }
}

static Strips strips_in(const StripStack *stack, integer index)
{
    Strips found = stack->first;
    found.entries += index * stack->step, found.joined += index * found.size;
    return found;
}

void keep_in_stack(Symmetric s, const StripStack *stack, integer index, number *room)
{
    keep_factors(s, stack->first.strip != s.strip, strips_in(stack, index), room);
}

/* The room holds one of the loads. */
EXPORT void solve_strips(const StripStack *stack, integer count, integer columns, number *loads,
                         number *solutions, number *room)
{
    Matrix passed = matrix_at(room, stack->first.size, columns);
    for (integer k = 0; k < count; k++) {
        Strips factors = strips_in(stack, k);
        Matrix load = matrix_in(loads, k, factors.size, columns);
        Matrix solution = matrix_in(solutions, k, factors.size, columns);
        if (is_zero(load)) {
            clear(solution);
            continue;
        }
        copy(load, passed);
        solve_triangle(factors, PLAIN, passed);
        apply_pivots(factors, PLAIN, passed, solution);
        solve_triangle(factors, TRANSPOSED, solution);
    }
}

/* From symmetric matrices in strips, each with a `step` of entries, copy some square blocks. Their
 * `places` are the matrix, and the row and the column among its blocks. */
EXPORT void take_blocks(number *entries, integer step, integer strip, integer count,
                        const integer (*places)[3], number *blocks)
{
    for (integer k = 0; k < count; k++) {
        integer top = places[k][1] * strip, left = places[k][2] * strip, first = least(top, left);
        Strips strips = {entries + places[k][0] * step, most(top, left) + strip, strip, NULL};
        Matrix block = part(strip_of(strips, most(top, left)), 0, strip, first, first + strip);
        (top < left ? transpose : copy)(block, matrix_in(blocks, k, strip, strip));
    }
}

/* For stacks of matrices [[A, B], [Bᵀ, D]], overwrite D with D - BᵀA⁻¹B, and write A⁻¹B, its
 * largest entries, and any `factors` of A. With a `step` of zero, all have the same B. */
EXPORT void condense_stack(integer count, integer size, integer border, number *squares,
                           number *couplings, integer step, number *maps, number *responses,
                           const StripStack *factors, double *growths, number *room)
{
    Symmetric s = take_symmetric(&room, size, size + border);
    Matrix square = part(s.rows, 0, size, 0, size);
    Matrix right = part(s.rows, 0, size, size, size + border);
    for (integer k = 0; k < count; k++) {
        copy(matrix_in(squares, k, size, size), square);
        copy(matrix_in(couplings, k * step, size, border), right);
        growths[k] = condense(s, false, matrix_in(maps, k, border, border), true, room);
        copy(part(s.factors, 0, size, size, size + border), matrix_in(responses, k, size, border));
        if (factors) keep_in_stack(s, factors, k, room);
    }
}

EXPORT integer room_to_condense(integer size, integer border)
{
    return room_for_symmetric(size, size + border);
}
