/* Products that read some rows of an array and write others. See linalg/rows.py. */

#include "tiles.h"

/* Each item has its own rows and places, a `step` after those of the last. */
typedef struct {
    number *matrices;
    integer items, height, width, matrix_step;
    const integer *rows;
    integer row_step;
    const integer *places;
    integer place_step, sign, aside;
} RowProduct;

typedef struct {
    number *matrix;
    integer height, width, sign;
    number *addends, *source, *target;
    const integer *rows, *places;
} Item;

static void multiply_copies(const Item *p, integer columns, number *room)
{
    Matrix given = take(&room, p->width, columns), found = take(&room, p->height, columns);
    gather(matrix_at(p->source, 0, columns), p->rows, given);
    if (p->addends) copy(matrix_at(p->addends, p->height, columns), found);
    multiply(p->sign, PLAIN, matrix_at(p->matrix, p->height, p->width), given, p->addends, found);
    scatter(found, p->places, matrix_at(p->target, 0, columns));
}

/* The matrices and the target are mostly in no cache, so each tile asks for its share of what the
 * next rows of tiles will need. It does so step by step: a burst would hold up the sums. */
INLINE void multiply_tile(const Item *p, integer columns, integer top, integer left,
                          int height, int width)
{
    const number *factors = p->matrix + top * p->width, *source = p->source + left;
    const number *later = factors + 2 * HEIGHT * p->width + HEIGHT * p->width * left / columns;
    const integer step = (HEIGHT * width * VECTOR + columns - 1) / columns;
    const number *targets[HEIGHT];
    for (int i = 0; i < HEIGHT; i++)
        targets[i] = p->target + p->places[least(top + HEIGHT + i, p->height - 1)] * columns + left;

    Sums sums;
    Tile tile = begin_tile(sums, height, width, columns - left);
    for (size_t k = 0; k < p->width; k++) {
        __builtin_prefetch((const char *)later + k * step);
        if (k / HEIGHT * 64 < width * VECTOR)
            __builtin_prefetch((const char *)targets[k % HEIGHT] + k / HEIGHT * 64, 1);
        add_to_tile(tile, sums, factors + k, p->width, source + p->rows[k] * columns);
    }
    UNROLLED for (int i = 0; i < height; i++) {
        const number *addend = p->addends ? p->addends + (top + i) * columns + left : NULL;
        write_tile(tile, sums, i, p->sign, addend, p->target + p->places[top + i] * columns + left);
    }
}

INLINE void multiply_band(const Item *p, integer columns, integer top, int height)
{
    for (integer left = 0, width; left < columns; left += width * LANES) {
        width = width_for(columns - left);
        WITH_CONSTANT(width, WIDTH, multiply_tile(p, columns, top, left, height, CONSTANT));
    }
}

static void multiply_tiles(Item p, integer columns)
{
    integer top = 0;
    for (; top + HEIGHT <= p.height; top += HEIGHT) multiply_band(&p, columns, top, HEIGHT);
    WITH_CONSTANT(p.height - top, HEIGHT - 1, multiply_band(&p, columns, top, CONSTANT));
}

static void multiply_item(const RowProduct *p, integer index, integer columns, number *values,
                          number *aside, number *addends, number *room)
{
    Item item = {.matrix = p->matrices + index * p->matrix_step * p->height * p->width,
                 .height = p->height,
                 .width = p->width,
                 .sign = p->sign,
                 .addends = addends ? addends + index * p->height * columns : NULL,
                 .source = values,
                 .target = p->aside ? aside : values,
                 .rows = p->rows + index * p->row_step,
                 .places = p->places + index * p->place_step};
    if (columns > BY_COLUMNS_UP_TO && is_small(item.height, item.width, columns))
        multiply_tiles(item, columns);
    else
        multiply_copies(&item, columns, room);
}

/* Each product has `addends`, or null. The room holds the rows that an item reads and writes. */
EXPORT void multiply_rows(integer count, const RowProduct *products, integer in_turn,
                          integer columns, number *values, number *aside, number **addends,
                          number *room)
{
    for (integer first = 0, together = in_turn ? count : 1; first < count; first += together)
        for (integer item = 0; item < products[first].items; item++)
            for (integer k = first; k < first + together; k++)
                multiply_item(products + k, item, columns, values, aside, addends[k], room);
}
