/* Eliminating the first unknowns of a symmetric matrix, by block LDLᵀ with look-ahead.
 *
 * A pivot is a strip of rows, within which the elimination pivots as usual. If it amplifies too
 * much, as near a resonance of the unknowns so far, it takes in the next strip too. */

#include "kernels.h"

static const REAL MOST_CONDITION = 64; /* of a pivot whose inverse may stand in for a solve */
static const REAL MOST_MULTIPLIER = 8; /* within a pivot whose diagonal is taken as it comes */
enum { PANEL = 128 };                  /* rows that repay packing all those before them */
enum { THIN = 16 };                    /* rows of a strip; a row fills a few vector registers */

/* By the diagonal of |A| |A⁻¹|, which no scaling of the unknowns changes. */
static bool is_well_conditioned(Matrix square, Matrix inverse, REAL *restrict sums)
{
    int faults = 0;
    memset(sums, 0, square.rows * sizeof(REAL));
    for (integer i = 0; i < square.rows; i++)
        for (integer j = 0; j < square.rows; j++)
            sums[j] += size_of(row_of(square, i)[j]) * size_of(row_of(inverse, i)[j]);
    for (integer j = 0; j < square.rows; j++) faults += !(sums[j] <= MOST_CONDITION);
    return !faults;
}

/* Invert a thin pivot by sweeping on each diagonal entry in turn (Goodnight, Amer. Statist. 33,
 * 1979), in loops of a fixed length. Gives false if it needs pivoting. */
static bool invert_thin(Matrix square, Matrix inverse)
{
    static const REAL unit[2 * THIN] = {[THIN] = 1};
    number swept[THIN][THIN] __attribute__((aligned(64))) = {0};
    REAL sizes[THIN] = {0};
    int size = square.rows, faults = 0;
    copy(square, (Matrix){swept[0], size, size, THIN});
    for (int k = 0; k < size; k++) {
        number scale = reciprocal(swept[k][k]), factors[THIN], own[THIN];
        REAL others[THIN];
#pragma GCC unroll 1
        for (int j = 0; j < THIN; j++) {
            others[j] = 1 - unit[THIN - k + j], factors[j] = swept[k][j];
            own[j] = (factors[j] * others[j] - unit[THIN - k + j]) * scale;
            REAL multiplier = size_of(own[j]) * others[j];
            sizes[j] = multiplier <= sizes[j] ? sizes[j] : multiplier;
        }
        for (int i = 0; i < size; i++)
#pragma GCC unroll 1
            for (int j = 0; j < THIN; j++)
                swept[i][j] = swept[i][j] * others[j] - factors[i] * own[j];
        memcpy(swept[k], own, sizeof own);
    }
    for (int j = 0; j < THIN; j++) faults += !(sizes[j] <= MOST_MULTIPLIER);
    for (int i = 0; i < size; i++)
        for (int j = 0; j <= i; j++)
            row_of(inverse, i)[j] = row_of(inverse, j)[i] = (swept[i][j] + swept[j][i]) * (REAL)-.5;
    return !faults;
}

/* From rows [A B], of whose A the upper triangle is given, make [A⁻¹ A⁻¹B]. */
static bool solve_pivot(Matrix rows, Matrix solved, number *room)
{
    integer size = rows.rows, end = rows.columns;
    Matrix square = part(rows, 0, size, 0, size), inverse = part(solved, 0, size, 0, size);
    for (integer i = 0; i < size; i++)
        for (integer j = 0; j < i; j++) row_of(square, i)[j] = row_of(square, j)[i];
    bool regular = size <= THIN && invert_thin(square, inverse);
    if (!regular) {
        copy(square, inverse);
        regular = reduce(inverse, true, room);
        keep_symmetric_part(inverse);
    }
    /* In single precision, solves are corrected anyway. */
    if (IS_SINGLE || end == size || is_well_conditioned(square, inverse, (REAL *)room)) {
        multiply(1, PLAIN, inverse, part(rows, 0, size, size, end), false,
                 part(solved, 0, size, size, end));
        return regular;
    }
    copy(rows, solved);
    regular = reduce(solved, true, room);
    keep_symmetric_part(inverse);
    return regular;
}

/* Subtract what the pivots from `begin` up to `first` add to the rows from `top` up to `end`. */
static void update(Symmetric s, integer begin, integer first, integer top, integer end)
{
    multiply(-1, TRANSPOSED, part(s.factors, begin, first, top, end),
             part(s.rows, begin, first, top, s.rows.columns), true,
             part(s.rows, top, end, top, s.rows.columns));
}

double factorize(Symmetric s, number *room)
{
    integer size = s.rows.rows, width = s.rows.columns, begin = 0, ready = 0;
    double growth = 0;
    for (integer first = 0, top = 0, end; top < size; top = end) {
        end = least(top + s.strip, size);
        if (top == ready) {
            ready = least(top + most(PANEL / s.strip, 1) * s.strip, size);
            update(s, 0, begin = first, top, ready);
        }
        update(s, begin, first, top, end);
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

/* The first row of a pivot near the middle of these rows, or `end` if they are all one. */
static integer middle_of(Symmetric s, integer top, integer end)
{
    integer middle = (top + end) / 2 / s.strip * s.strip;
    if (middle < end && pivot_of(s.joined, s.strip, middle) > top)
        return pivot_of(s.joined, s.strip, middle);
    do middle += s.strip;
    while (middle < end && s.joined[middle / s.strip]);
    return least(middle, end);
}

/* Solve in place with these rows and columns of the unit upper triangle between the pivots. */
static void solve_upper(Symmetric s, integer top, integer end, Matrix values)
{
    integer middle = middle_of(s, top, end);
    if (middle == end) return;
    Matrix high = rows_of(values, 0, middle - top), low = rows_of(values, high.rows, values.rows);
    solve_upper(s, middle, end, low);
    multiply(-1, PLAIN, part(s.factors, top, middle, middle, end), low, true, high);
    solve_upper(s, top, middle, high);
}

void substitute(Symmetric s)
{
    solve_upper(s, 0, s.rows.rows, part(s.factors, 0, s.rows.rows, s.rows.rows, s.rows.columns));
}

static void invert_between(Symmetric s, integer top, integer end, number *room)
{
    integer middle = middle_of(s, top, end);
    if (middle == end) return; /* a pivot's inverse is there already */
    Matrix own = part(s.factors, top, middle, top, middle);
    Matrix right = part(s.factors, top, middle, middle, end);
    Matrix below = part(s.factors, middle, end, top, middle);
    solve_upper(s, top, middle, right);
    invert_between(s, top, middle, room);
    invert_between(s, middle, end, room);
    Matrix found = matrix_at(room, right.rows, right.columns);
    multiply(-1, PLAIN, right, part(s.factors, middle, end, middle, end), false, found);
    transpose(found, below);
    multiply(-1, PLAIN, right, below, true, own);
    keep_symmetric_part(own);
    copy(found, right);
}

void invert_factors(Symmetric s, number *room) { invert_between(s, 0, s.rows.rows, room); }

/* Thinner strips take fewer flops, but BLAS is slow on them. */
EXPORT integer strip_for(integer size) { return size > 300 ? 2 * THIN : THIN; }

integer room_for_symmetric(integer size, integer width)
{
    return 2 * size * stride_for(width) + padded(size) + room_to_reduce(size);
}

Symmetric take_symmetric(number **room, integer size, integer width)
{
    Matrix rows = take_aligned(room, size, width), factors = take_aligned(room, size, width);
    return (Symmetric){rows, factors, width, strip_for(size), (bool *)take(room, 1, size).first};
}

double condense(Symmetric s, bool halved, Matrix map, bool solving, number *room)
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
    return growth;
}
