/* Copies of matrices, and their sizes. */

#include "kernels.h"

enum { TILE = 8 };    /* rows and columns; such a square is transposed at once */
enum { PANEL = 128 }; /* rows; a few cache lines of each stay in the first cache */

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

#if IS_SINGLE && !IS_COMPLEX
typedef float four __attribute__((vector_size(16), aligned(4)));
#else
typedef double four __attribute__((vector_size(32), aligned(4))); /* a complex float's bits too */
#endif

/* Compilers make shuffles of this. */
INLINE void transpose_four(const number *from, integer stride, number *to, integer other)
{
    if (sizeof(four) < 4 * sizeof(number)) {
        for (int i = 0; i < 4; i++)
            for (int j = 0; j < 4; j++) to[j * other + i] = from[i * stride + j];
        return;
    }
    four a = *(four *)from, b = *(four *)(from + stride);
    four c = *(four *)(from + 2 * stride), d = *(four *)(from + 3 * stride);
    four e = {a[0], b[0], a[2], b[2]}, f = {a[1], b[1], a[3], b[3]};
    four g = {c[0], d[0], c[2], d[2]}, h = {c[1], d[1], c[3], d[3]};
    *(four *)to = (four){e[0], e[1], g[0], g[1]};
    *(four *)(to + other) = (four){f[0], f[1], h[0], h[1]};
    *(four *)(to + 2 * other) = (four){e[2], e[3], g[2], g[3]};
    *(four *)(to + 3 * other) = (four){f[2], f[3], h[2], h[3]};
}

INLINE void transpose_tile(const number *from, integer stride, number *to, integer other)
{
    for (int j = 0; j < TILE; j += 4)
        for (int i = 0; i < TILE; i += 4)
            transpose_four(from + i * stride + j, stride, to + j * other + i, other);
}

void transpose(Matrix from, Matrix to)
{
    if (least(from.rows, from.columns) < TILE) {
        for (integer i = 0; i < from.rows; i++)
            for (integer j = 0; j < from.columns; j++) row_of(to, j)[i] = row_of(from, i)[j];
        return;
    }
    for (integer first = 0; first < from.rows; first += PANEL)
        for (integer across = 0; across < from.columns; across += TILE)
            for (integer down = first; down < least(first + PANEL, from.rows); down += TILE) {
                /* The last tiles overlap those before them. */
                integer top = least(down, from.rows - TILE);
                integer left = least(across, from.columns - TILE);
                for (int i = 0; i < TILE; i++) { /* no processor foresees so many rows */
                    __builtin_prefetch(row_of(from, top + i) + left + padded(2 * TILE));
                    __builtin_prefetch(row_of(to, left + TILE + i) + top, 1);
                }
                transpose_tile(row_of(from, top) + left, from.stride, row_of(to, left) + top,
                               to.stride);
            }
}

/* Copy the lower triangle to the upper one. */
void mirror(Matrix square)
{
    integer size = square.rows, half = (size / TILE + 1) / 2 * TILE;
    if (size < 2 * TILE) {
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
    integer size = square.rows, whole = size - size % TILE;
    for (integer top = 0; top < whole; top += TILE)
        for (integer left = 0; left <= top; left += TILE) {
            number tile[TILE][TILE];
            transpose_tile(row_of(square, left) + top, square.stride, tile[0], TILE);
            for (int i = 0; i < TILE; i++) {
                number *row = row_of(square, top + i) + left;
#pragma GCC unroll 1
                for (int j = 0; j < TILE; j++) row[j] = (row[j] + tile[i][j]) / 2;
            }
            if (left < top)
                transpose(part(square, top, top + TILE, left, left + TILE),
                          part(square, left, left + TILE, top, top + TILE));
        }
    for (integer i = whole; i < size; i++)
        for (integer j = 0; j < i; j++) {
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
double largest(Matrix matrix)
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

/* It stops soon after an entry that is not. */
bool is_zero(Matrix matrix)
{
    if (matrix.stride == matrix.columns)
        matrix = matrix_at(matrix.first, 1, matrix.rows * matrix.columns);
    integer found = 0;
    for (integer i = 0; !found && i < matrix.rows; i++)
        for (integer left = 0; !found && left < matrix.columns; left += TILE * TILE)
            for (integer j = left; j < least(left + TILE * TILE, matrix.columns); j++)
                found |= row_of(matrix, i)[j] != 0;
    return !found;
}
