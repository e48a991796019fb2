/* Copies of matrices, and their sizes. */

#include <math.h>
#include <stdint.h>

#include "kernels.h"

enum { TILE = 16 }; /* rows and columns; such a square is transposed within the cache */

void clear(Matrix matrix)
{
    if (matrix.stride == matrix.columns)
        matrix = matrix_at(matrix.first, 1, matrix.rows * matrix.columns);
    for (integer i = 0; i < matrix.rows; i++)
        memset(row_of(matrix, i), 0, matrix.columns * sizeof(number));
}

void copy(Matrix from, Matrix to)
{
    if (from.stride == from.columns && to.stride == from.columns)
        from = matrix_at(from.first, 1, from.rows * from.columns);
    for (integer i = 0; i < from.rows; i++)
        memcpy(row_of(to, i), row_of(from, i), from.columns * sizeof(number));
}

void transpose(Matrix from, Matrix to)
{
    integer top = 0;
    for (; top + TILE <= from.rows; top += TILE)
        for (integer j = 0; j < from.columns; j++)
            for (integer i = top; i < top + TILE; i++) row_of(to, j)[i] = row_of(from, i)[j];
    for (integer j = 0; j < from.columns; j++)
        for (integer i = top; i < from.rows; i++) row_of(to, j)[i] = row_of(from, i)[j];
}

/* Copy the lower triangle to the upper one. */
void mirror(Matrix square)
{
    integer size = square.rows, half = (size / TILE + 1) / 2 * TILE;
    if (size <= TILE) {
        for (integer i = 0; i < size; i++)
            for (integer j = 0; j < i; j++) row_of(square, j)[i] = row_of(square, i)[j];
        return;
    }
    mirror(part(square, 0, half, 0, half));
    transpose(part(square, half, size, 0, half), part(square, 0, half, half, size));
    mirror(part(square, half, size, half, size));
}

/* Any asymmetry, as of an inverse, would be amplified level by level. */
void keep_symmetric_part(Matrix square)
{
    for (integer top = 0; top < square.rows; top += TILE)
        for (integer j = 0; j < top + TILE; j++)
            for (integer i = most(top, j + 1); i < least(top + TILE, square.rows); i++) {
                number *low = row_of(square, i) + j, *high = row_of(square, j) + i;
                *low = *high = (*low + *high) / 2;
            }
}

void scatter(Matrix from, const integer *rows, Matrix to)
{
    for (integer i = 0; i < from.rows; i++)
        memcpy(row_of(to, rows[i]), row_of(from, i), from.columns * sizeof(number));
}

void gather(Matrix from, const integer *rows, Matrix to)
{
    for (integer i = 0; i < to.rows; i++)
        memcpy(row_of(to, i), row_of(from, rows[i]), to.columns * sizeof(number));
}

/* The largest real or imaginary part by size, or NaN. Their bits are in the order of their sizes,
 * and compilers vectorize a maximum of integers. */
VECTORIZED double largest(Matrix matrix)
{
    int64_t found = 0;
    for (integer i = 0; i < matrix.rows; i++) {
        const REAL *parts = (const REAL *)row_of(matrix, i);
        for (integer j = 0; j < matrix.columns * (1 + IS_COMPLEX); j++) {
            union {
                double size;
                int64_t bits;
            } own = {fabs(parts[j])};
            found = own.bits > found ? own.bits : found;
        }
    }
    return (union {
               int64_t bits;
               double size;
           }){found}
        .size;
}
