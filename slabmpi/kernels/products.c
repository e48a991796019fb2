/* Products of matrices: by SciPy's BLAS, unless they are so small that its packing would tell. */

#include "tiles.h"

enum {
    WHOLE_UP_TO = 64,     /* rows of a triangle; halving it would cost more than it saves */
    UNPACKED_UP_TO = 1 << 18, /* bytes of a right factor, so that it stays in a core's own cache */
    FEW = 64,                 /* rows of either factor; the flops would not repay packing */
    STREAMS = 32,             /* rows of a larger right factor that a processor can follow */
    NARROW_FROM = 1000,       /* entries of a left factor that may have to come from memory */
    FIRST_CACHE = 1 << 14,    /* bytes; half of it */
};

typedef void Gemm(char *, char *, int *, int *, int *, number *, number *, int *, number *, int *,
                  number *, number *, int *);
static Gemm *gemm;

EXPORT void use_blas(Gemm *given) { gemm = given; }

/* `down` and `across` are the steps through the left factor. */
typedef struct {
    REAL factor;
    const number *left;
    integer down, across;
    Matrix right, result;
    bool adding;
} Product;

INLINE void multiply_tile(const Product *p, integer top, integer left, int height, int width)
{
    Sums sums;
    Tile tile = begin_tile(sums, height, width, p->result.columns - left);
    const number *factors = p->left + top * p->down, *row = p->right.first + left;
    for (integer k = p->right.rows; k; k--, factors += p->across, row += p->right.stride)
        add_to_tile(tile, sums, factors, p->down, row);
    UNROLLED for (int i = 0; i < height; i++) {
        number *own = row_of(p->result, top + i) + left;
        write_tile(tile, sums, i, p->factor, p->adding ? own : NULL, own);
    }
}

INLINE void multiply_columns(const Product *p, integer left, int width)
{
    integer top = 0, rows = p->result.rows;
    for (; top + HEIGHT <= rows; top += HEIGHT) multiply_tile(p, top, left, HEIGHT, width);
    WITH_CONSTANT(rows - top, HEIGHT - 1, multiply_tile(p, top, left, CONSTANT, width));
}

static void multiply_tiles(Product p)
{
    for (integer left = 0, width; left < p.result.columns; left += width * LANES) {
        width = width_for(p.result.columns - left);
        WITH_CONSTANT(width, WIDTH, multiply_columns(&p, left, CONSTANT));
    }
}

static bool fits_cache(integer rows, integer columns)
{
    return rows * columns * sizeof(number) <= UNPACKED_UP_TO;
}

static void multiply_small(REAL factor, Form form, Matrix left, Matrix right, bool adding,
                           Matrix result)
{
    integer down = form == PLAIN ? left.stride : 1, across = form == PLAIN ? 1 : left.stride;
    if (right.rows > FEW && !fits_cache(right.rows, right.columns)) {
        for (integer k = 0; k < right.rows; k += STREAMS) {
            Matrix some = {left.first + k * across, .stride = left.stride};
            multiply_small(factor, form, some, rows_of(right, k, least(k + STREAMS, right.rows)),
                           adding || k, result);
        }
        return;
    }
    /* These rows are read again for each tile of columns. */
    integer step = HEIGHT * (1 + FIRST_CACHE / sizeof(number) / HEIGHT / most(right.rows, FEW / 2));
    for (integer top = 0; top < result.rows; top += step)
        multiply_tiles((Product){factor, left.first + top * down, down, across, right,
                                 rows_of(result, top, least(top + step, result.rows)), adding});
}

/* Whether such a product is left to `multiply_small`. */
bool is_small(integer rows, integer inner, integer columns)
{
    bool fits = least(rows, inner) <= FEW || fits_cache(inner, columns);
    return inner && columns >= LANES && fits && HAS_TILES;
}

/* Add `factor` times the product to the result, or put it in its place. BLAS goes by columns, and
 * so sees every matrix transposed. */
void multiply(REAL factor, Form form, Matrix left, Matrix right, bool adding, Matrix result)
{
    int rows = result.rows, columns = result.columns, inner = right.rows;
    int left_stride = left.stride, right_stride = right.stride, stride = result.stride;
    number scale = factor, kept = adding;
    bool narrow = columns <= BY_COLUMNS_UP_TO && result.rows * right.rows >= NARROW_FROM;
    if (is_small(rows, inner, columns) && !narrow) {
        multiply_small(factor, form, left, right, adding, result);
        return;
    }
    if (rows && inner && columns > BY_COLUMNS_UP_TO) {
        gemm("N", form == PLAIN ? "N" : "T", &columns, &rows, &inner, &scale, right.first,
             &right_stride, left.first, &left_stride, &kept, result.first, &stride);
        return;
    }
    if (!adding) clear(result);
    if (rows && inner) multiply_narrow(factor, form, FORWARDS, left, right, result);
}

/* The same for a symmetric result, of which only the lower triangle comes out right. */
void multiply_lower(REAL factor, Form form, Matrix left, Matrix right, bool adding, Matrix result)
{
    integer size = result.rows, inner = right.rows, half = padded(size / 2);
    if (half >= size || size <= (is_small(size, inner, size) ? 2 * LANES : WHOLE_UP_TO)) {
        multiply(factor, form, left, right, adding, result);
        return;
    }
    Matrix high = form == PLAIN ? rows_of(left, 0, half) : part(left, 0, inner, 0, half);
    Matrix low = form == PLAIN ? rows_of(left, half, size) : part(left, 0, inner, half, size);
    Matrix first = part(right, 0, inner, 0, half), second = part(right, 0, inner, half, size);
    multiply_lower(factor, form, high, first, adding, part(result, 0, half, 0, half));
    multiply(factor, form, low, first, adding, part(result, half, size, 0, half));
    multiply_lower(factor, form, low, second, adding, part(result, half, size, half, size));
}
