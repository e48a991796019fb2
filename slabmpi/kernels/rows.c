/* Products that read some rows of one array, and write some rows of another. See `RowProduct` in
 * linalg/products.py. */

#include "tiles.h"

typedef struct {
    number *matrices;
    integer height, width, step, sign;
    number *addends, *source;
    const integer *rows;
    number *target;
    const integer *places;
} RowProduct;

INLINE RowProduct item_of(RowProduct p, integer index, integer columns)
{
    p.matrices += index * p.step * p.height * p.width;
    p.rows += index * p.width, p.places += index * p.height;
    if (p.addends) p.addends += index * p.height * columns;
    return p;
}

static void multiply_copies(const RowProduct *p, integer columns, number *room)
{
    Matrix given = take(&room, p->width, columns), found = take(&room, p->height, columns);
    gather(matrix_at(p->source, 0, columns), p->rows, given);
    if (p->addends) copy(matrix_at(p->addends, p->height, columns), found);
    multiply(p->sign, PLAIN, matrix_at(p->matrices, p->height, p->width), given, p->addends, found);
    scatter(found, p->places, matrix_at(p->target, 0, columns));
}

#ifdef TILES

/* The matrices and the target are mostly in no cache, so each tile asks for its share of what the
 * next rows of tiles will need. */
INLINE void multiply_tile(const RowProduct *p, integer columns, integer top, integer left,
                          int height, int width)
{
    const number *factors = p->matrices + top * p->width, *source = p->source + left;
    const integer line = padded(1), whole = HEIGHT * p->width;
    integer share = whole * width * LANES / columns, done = whole * left / columns;
    for (integer k = 0; k <= share; k += line) __builtin_prefetch(factors + 2 * whole + done + k);
    for (integer i = top + HEIGHT; i < least(top + 2 * HEIGHT, p->height); i++)
        for (integer k = 0; k < width * LANES; k += line)
            __builtin_prefetch(p->target + p->places[i] * columns + left + k, 1);

    Tile tile = empty_tile(height, width, columns - left);
    for (integer k = 0; k < p->width; k++)
        add_to_tile(&tile, factors + k, p->width, source + p->rows[k] * columns);
#pragma GCC unroll 4
    for (int i = 0; i < height; i++)
        write_tile(&tile, i, p->sign, p->addends ? p->addends + (top + i) * columns + left : NULL,
                   p->target + p->places[top + i] * columns + left);
}

INLINE void multiply_band(const RowProduct *p, integer columns, integer top, int height)
{
    for (integer left = 0, width; left < columns; left += width * LANES) {
        width = width_for(columns - left);
#pragma GCC unroll 3
        for (int own = 1; own <= WIDTH; own++)
            if (own == width) multiply_tile(p, columns, top, left, height, own);
    }
}

TILES static void multiply_tiles(RowProduct p, integer columns)
{
    integer top = 0;
    for (; top + HEIGHT <= p.height; top += HEIGHT) multiply_band(&p, columns, top, HEIGHT);
#pragma GCC unroll 3
    for (int height = 1; height < HEIGHT; height++)
        if (p.height - top == height) multiply_band(&p, columns, top, height);
}

#else
#define multiply_tiles(...) (void)0
#endif

/* The room holds the rows that any one item reads and writes. */
EXPORT void multiply_rows(integer items, integer columns, integer count, const RowProduct *products,
                          number *room)
{
    for (integer item = 0; item < items; item++)
        for (integer k = 0; k < count; k++) {
            RowProduct own = item_of(products[k], item, columns);
            if (columns > BY_COLUMNS_UP_TO && is_small(own.height, own.width, columns))
                multiply_tiles(own, columns);
            else
                multiply_copies(&own, columns, room);
        }
}
