/* Copies of matrices, and their products by SciPy's BLAS. */

#include "kernels.h"

enum {
    TILE = 16,            /* rows and columns; such a square is transposed within the cache */
    BY_COLUMNS_UP_TO = 4, /* a matrix product first packs its matrix, which costs more than these */
    THINNEST_STRIP = 48, /* rows of a triangle; thinner ones cost more calls than they save flops */
};

typedef void Gemm(char *, char *, int *, int *, int *, number *, number *, int *, number *, int *,
                  number *, number *, int *);
typedef void Gemv(char *, int *, int *, number *, number *, int *, number *, int *, number *,
                  number *, int *);
static Gemm *gemm;
static Gemv *gemv;

EXPORT void use_blas(Gemm *given_gemm, Gemv *given_gemv) { gemm = given_gemm, gemv = given_gemv; }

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

/* Add `factor` times the product to the result, or put it in its place. BLAS goes by columns, and
 * so sees every matrix transposed. */
void multiply(number factor, Form form, Matrix left, Matrix right, bool adding, Matrix result)
{
    int rows = result.rows, columns = result.columns, inner = right.rows;
    int left_stride = left.stride, right_stride = right.stride, stride = result.stride;
    number one = 1, kept = adding;
    if (rows && inner && columns > BY_COLUMNS_UP_TO) {
        gemm("N", form == PLAIN ? "N" : "T", &columns, &rows, &inner, &factor, right.first,
             &right_stride, left.first, &left_stride, &kept, result.first, &stride);
        return;
    }
    if (!adding) clear(result);
    int height = left.rows, width = left.columns;
    for (integer j = 0; rows && inner && j < columns; j++)
        gemv(form == PLAIN ? "T" : "N", &width, &height, &factor, left.first, &left_stride,
             right.first + j, &right_stride, &one, result.first + j, &stride);
}

/* The same for a symmetric result, of which only the lower triangle comes out right. */
void multiply_lower(number factor, Form form, Matrix left, Matrix right, bool adding, Matrix result)
{
    integer size = result.rows, inner = right.rows, step = padded(most(THINNEST_STRIP, size / 8));
    for (integer top = 0; top < size; top += step) {
        integer end = least(top + step, size);
        Matrix strip = form == PLAIN ? rows_of(left, top, end) : part(left, 0, inner, top, end);
        multiply(factor, form, strip, part(right, 0, inner, 0, end), adding,
                 part(result, top, end, 0, end));
    }
}
