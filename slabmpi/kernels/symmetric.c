/* Eliminating the first unknowns of a symmetric matrix, by block LDLᵀ with look-ahead.
 *
 * A pivot is a strip of rows, within which the elimination pivots as usual. If it amplifies too
 * much, as near a resonance of the unknowns so far, it takes in the next strip too. */

#include <math.h>

#include "kernels.h"

static const double MOST_GROWTH = 32; /* of a pivot; half an update errs by its square */
static const REAL MOST_CONDITION = 64; /* of a pivot whose inverse may stand in for a solve */

/* By the diagonal of |A| |A⁻¹|, which no scaling of the unknowns changes. */
static bool is_well_conditioned(Matrix square, Matrix inverse)
{
    for (integer i = 0; i < square.rows; i++) {
        REAL sum = 0;
        for (integer j = 0; j < square.rows; j++)
            sum += size_of(row_of(square, i)[j]) * size_of(row_of(inverse, i)[j]);
        if (!(sum <= MOST_CONDITION)) return false;
    }
    return true;
}

/* From rows [A B], of whose A the upper triangle is given, make [A⁻¹ A⁻¹B]. */
static bool solve_pivot(Matrix rows, Matrix solved, number *room)
{
    integer size = rows.rows, end = rows.columns;
    Matrix square = part(rows, 0, size, 0, size), inverse = part(solved, 0, size, 0, size);
    for (integer i = 0; i < size; i++)
        for (integer j = 0; j < i; j++) row_of(square, i)[j] = row_of(square, j)[i];
    copy(square, inverse);
    bool regular = reduce(inverse, true, room);
    keep_symmetric_part(inverse);
    /* In single precision, solves are corrected anyway. */
    if (IS_SINGLE || end == size || is_well_conditioned(square, inverse)) {
        multiply(1, PLAIN, inverse, part(rows, 0, size, size, end), false,
                 part(solved, 0, size, size, end));
        return regular;
    }
    copy(rows, solved);
    regular = reduce(solved, true, room);
    keep_symmetric_part(inverse);
    return regular;
}

double factorize(Symmetric s, number *room)
{
    integer size = s.rows.rows, width = s.rows.columns;
    double growth = 0;
    for (integer first = 0, top = 0, end; top < size; top = end) {
        end = least(top + s.strip, size);
        multiply(-1, TRANSPOSED, part(s.factors, 0, first, top, end),
                 part(s.rows, 0, first, top, width), true, part(s.rows, top, end, top, width));
        s.joined[top / s.strip] = top > first;
        bool regular = solve_pivot(part(s.rows, first, end, first, width),
                                   part(s.factors, first, end, first, width), room);
        double own = regular ? largest(part(s.factors, first, end, end, s.watched)) : NAN;
        if (!(own <= MOST_GROWTH) && end < size) continue;
        growth = own <= growth ? growth : own, first = end;
    }
    return growth;
}

void subtract_complement(Symmetric s, bool halved, bool adding, Matrix result)
{
    integer size = s.rows.rows, width = s.rows.columns;
    (halved ? multiply_lower : multiply)(-1, TRANSPOSED, part(s.rows, 0, size, size, width),
                                         part(s.factors, 0, size, size, width), adding, result);
}

void substitute(Symmetric s)
{
    integer size = s.rows.rows, width = s.rows.columns;
    for (integer end = size, top; end; end = top) {
        top = pivot_of(s.joined, s.strip, end - 1);
        multiply(-1, PLAIN, part(s.factors, top, end, end, size),
                 part(s.factors, end, size, size, width), true,
                 part(s.factors, top, end, size, width));
    }
}

void invert_factors(Symmetric s, number *room)
{
    integer size = s.rows.rows;
    for (integer end = size, top; end; end = top) {
        top = pivot_of(s.joined, s.strip, end - 1);
        if (end == size) continue; /* the last pivot's inverse is right already */
        Matrix own = part(s.factors, top, end, top, end);
        Matrix right = part(s.factors, top, end, end, size);
        Matrix below = part(s.factors, end, size, top, end);
        Matrix found = matrix_at(room, right.rows, right.columns);
        multiply(-1, PLAIN, right, part(s.factors, end, size, end, size), false, found);
        transpose(found, below);
        multiply(-1, PLAIN, right, below, true, own);
        keep_symmetric_part(own);
        copy(found, right);
    }
}

/* Thinner strips take fewer flops, but BLAS is slow on them. */
static integer strip_for(integer size)
{
    return size > 300 || !has_small_products() ? 32 : 16;
}

integer room_for_symmetric(integer size, integer width)
{
    return 2 * size * stride_for(width) + padded(size) + room_to_reduce(size);
}

Symmetric take_symmetric(number **room, integer size, integer width)
{
    Matrix rows = take_aligned(room, size, width), factors = take_aligned(room, size, width);
    return (Symmetric){rows, factors, width, strip_for(size), (bool *)take(room, 1, size).first};
}

double condense(Symmetric s, bool halved, Matrix map, bool solving, bool inverting, number *room)
{
    double growth = factorize(s, room);
    halved |= growth <= MOST_GROWTH; /* or half of the map would lose digits */
    subtract_complement(s, halved, true, map);
    if (halved) mirror(map);
    if (solving) {
        substitute(s);
        if (growth == growth)
            growth = largest(part(s.factors, 0, s.rows.rows, s.rows.rows, s.rows.columns));
    }
    if (inverting) invert_factors(s, room);
    return growth;
}

EXPORT integer room_to_condense(integer size, integer border)
{
    return room_for_symmetric(size, size + border);
}

/* For stacks of matrices [[A, B], [Bᵀ, D]], overwrite D with D - BᵀA⁻¹B, and write A⁻¹B, its
 * largest entries, and any `inverses`. */
EXPORT void condense_stack(integer count, integer size, integer border, number *squares,
                           number *couplings, number *maps, number *responses, number *inverses,
                           double *growths, number *room)
{
    Symmetric s = take_symmetric(&room, size, size + border);
    for (integer k = 0; k < count; k++) {
        copy(matrix_in(squares, k, size, size), part(s.rows, 0, size, 0, size));
        copy(matrix_in(couplings, k, size, border), part(s.rows, 0, size, size, size + border));
        growths[k] = condense(s, false, matrix_in(maps, k, border, border), true, inverses, room);
        copy(part(s.factors, 0, size, size, size + border), matrix_in(responses, k, size, border));
        if (inverses) copy(part(s.factors, 0, size, 0, size), matrix_in(inverses, k, size, size));
    }
}
