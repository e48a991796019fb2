/* Products with a few columns, which read their matrix once and are bound by memory. Unlike BLAS,
 * these ask for it ahead, past its end too: the next matrix on the caller's way mostly lies there.
 *
 * All is done in real numbers. A complex matrix is twice as wide, and a complex column is two. */

#include "kernels.h"

/* A vector that does not grow with the processor's, since rows are often short. */
typedef REAL Slice __attribute__((vector_size(32), aligned(sizeof(REAL))));
enum { SLICE = sizeof(Slice) / sizeof(REAL) };
enum { HEIGHT = 4, WIDTH = 2 }; /* rows and columns at a time, for 16 registers */
enum { ROOM = 512 };            /* slices for a piece of the long columns; half the first cache */

/* Some columns of the matrix. The last of its `slices` ends with the row, and so may overlap the
 * one before it. The columns that go with a row are in `along`, in the same slices. */
typedef struct {
    const REAL *first;
    integer stride, length, slices, way;
    Slice *along;
} Piece;

INLINE integer place_in(const Piece *p, integer k)
{
    return k < (p->slices - 1) * SLICE ? k : k + p->slices * SLICE - p->length;
}

/* Give a slice of the first of some rows. The first pass over them also asks for later ones. */
INLINE const REAL *slice_in(const Piece *p, integer top, integer v, integer column, int height)
{
    const REAL *rows = p->first + top * p->stride;
    if (!column && v * height * sizeof(Slice) % STRETCH == 0) {
        integer done = p->way == FORWARDS ? v * height * SLICE : height * (p->length - v * SLICE);
        if (p->stride <= 2 * p->length)
            ask_ahead(rows + done, p->way);
        else
            for (int i = 0; i < height; i++)
                __builtin_prefetch(rows + (p->way * HEIGHT + i) * p->stride + v * SLICE);
    }
    return rows + least(v * SLICE, p->length - SLICE);
}

/* Give the `sums` (rows, columns) of the products of some rows with some of the long columns. */
INLINE void dot_tile(const Piece *p, integer top, integer column, int height, int width,
                     REAL (*sums)[BY_COLUMNS_UP_TO * PARTS])
{
    Slice own[HEIGHT][WIDTH] = {0};
    for (integer v = 0; v < p->slices; v++) {
        const REAL *rows = slice_in(p, top, v, column, height);
        for (int i = 0; i < height; i++)
            for (int j = 0; j < width; j++)
                own[i][j] += *(const Slice *)(rows + i * p->stride) *
                             p->along[(column + j) * p->slices + v];
    }
    typedef REAL half __attribute__((vector_size(16)));
    for (int i = 0; i < height; i++)
        for (int j = 0; j < width; j++) {
            Slice v = own[i][j];
#if IS_SINGLE
            half h = (half){v[0], v[1], v[2], v[3]} + (half){v[4], v[5], v[6], v[7]};
            h += (half){h[2], h[3], h[2], h[3]};
#else
            half h = (half){v[0], v[1]} + (half){v[2], v[3]};
#endif
            sums[i][column + j] = h[0] + h[1];
        }
}

/* Add those rows times the `factors` (rows, columns) to the long columns. */
INLINE void add_tile(const Piece *p, integer top, integer column, int height, int width,
                     Matrix factors)
{
    REAL own[HEIGHT][WIDTH];
    for (int i = 0; i < height; i++)
        for (int j = 0; j < width; j++) own[i][j] = ((REAL *)row_of(factors, top + i))[column + j];
    for (integer v = 0; v < p->slices; v++) {
        const REAL *rows = slice_in(p, top, v, column, height);
        Slice sums[WIDTH];
        for (int j = 0; j < width; j++) sums[j] = p->along[(column + j) * p->slices + v];
        for (int i = 0; i < height; i++)
            for (int j = 0; j < width; j++)
                sums[j] += own[i][j] * *(const Slice *)(rows + i * p->stride);
        for (int j = 0; j < width; j++) p->along[(column + j) * p->slices + v] = sums[j];
    }
}

/* `across` has a row for each of the matrix: the result if it is plain, and else the factors. */
INLINE void multiply_rows(const Piece *p, REAL factor, Form form, integer top, int height,
                          Matrix across)
{
    REAL sums[HEIGHT][BY_COLUMNS_UP_TO * PARTS];
    integer columns = across.columns * PARTS, j = 0;
    for (; j + WIDTH <= columns; j += WIDTH)
        form == PLAIN ? dot_tile(p, top, j, height, WIDTH, sums)
                      : add_tile(p, top, j, height, WIDTH, across);
    if (j < columns)
        form == PLAIN ? dot_tile(p, top, j, height, 1, sums)
                      : add_tile(p, top, j, height, 1, across);
    for (j = 0; form == PLAIN && j < columns; j++)
        for (int i = 0; i < height; i++)
            ((REAL *)row_of(across, top + i))[j] += factor * sums[i][j];
}

/* The matrix must be a slice wide. `along` has a row for each of its columns. */
INLINE void multiply_piece(REAL factor, Form form, Way way, Matrix matrix, Matrix along,
                           Matrix across)
{
    Slice room[ROOM] __attribute__((aligned(64)));
    integer length = matrix.columns * PARTS, stride = matrix.stride * PARTS;
    Piece p = {(REAL *)matrix.first, stride, length, (length + SLICE - 1) / SLICE, way, room};
    integer step = p.slices * SLICE;
    for (integer j = 0; j < along.columns * PARTS; j++)
        for (integer v = form == PLAIN ? p.slices - 1 : 0; v < p.slices; v++)
            room[j * p.slices + v] = (Slice){0};
    for (integer j = 0; form == PLAIN && j < along.columns; j++)
        for (integer k = 0; k < along.rows; k++) {
            REAL *to = (REAL *)room + j * PARTS * step + place_in(&p, k * PARTS);
            const REAL *from = (REAL *)(row_of(along, k) + j);
            to[0] = from[0];
            if (IS_COMPLEX) to[1] = -from[1], to[step] = from[1], to[step + 1] = from[0];
        }
    integer top = matrix.rows - matrix.rows % HEIGHT;
    for (integer k = 0; k < top; k += HEIGHT)
        multiply_rows(&p, factor, form, way == FORWARDS ? k : top - HEIGHT - k, HEIGHT, across);
    for (; top < matrix.rows; top++) multiply_rows(&p, factor, form, top, 1, across);
    for (integer j = 0; form == TRANSPOSED && j < along.columns; j++)
        for (integer k = 0; k < along.rows; k++) {
            const REAL *from = (REAL *)room + j * PARTS * step + place_in(&p, k * PARTS);
            REAL *to = (REAL *)(row_of(along, k) + j);
            to[0] += factor * (IS_COMPLEX ? from[0] - from[step + 1] : from[0]);
            if (IS_COMPLEX) to[1] += factor * (from[1] + from[step]);
        }
}

/* Add `factor` times the product to the result, which has no more than BY_COLUMNS_UP_TO columns. */
void multiply_narrow(REAL factor, Form form, Way way, Matrix left, Matrix right, Matrix result)
{
    Matrix along = form == PLAIN ? right : result, across = form == PLAIN ? result : right;
    if (left.columns * PARTS < SLICE) {
        for (integer i = 0; i < left.rows; i++)
            for (integer k = 0; k < left.columns; k++)
                for (integer j = 0; j < result.columns; j++)
                    row_of(result, form == PLAIN ? i : k)[j] +=
                        factor * row_of(left, i)[k] * row_of(right, form == PLAIN ? k : i)[j];
        return;
    }
    const integer widest = ROOM / (BY_COLUMNS_UP_TO * PARTS) * SLICE / PARTS;
    integer most_columns = widest * (result.columns > 2 ? 1 : result.columns > 1 ? 2 : 4);
    for (integer begin = 0, end; begin < left.columns; begin = end) {
        integer rest = left.columns - begin;
        end = begin + (rest <= most_columns ? rest : least(most_columns, rest / 2));
        Matrix piece = part(left, 0, left.rows, begin, end), own = rows_of(along, begin, end);
        form == PLAIN ? multiply_piece(factor, PLAIN, way, piece, own, across)
                      : multiply_piece(factor, TRANSPOSED, way, piece, own, across);
    }
}
