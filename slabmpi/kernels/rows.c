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
    integer known; /* places, with those of the next item if they follow */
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
 * next rows of tiles will need. */
INLINE void multiply_tile(const Item *p, integer columns, integer top, integer left,
                          int height, int width)
{
    const number *factors = p->matrix + top * p->width, *source = p->source + left;
    const integer line = padded(1), whole = HEIGHT * p->width;
    integer share = whole * width * LANES / columns, done = whole * left / columns;
    for (integer k = 0; k <= share; k += line) __builtin_prefetch(factors + 2 * whole + done + k);
    for (integer i = top + height; i < least(top + height + HEIGHT, p->known); i++)
        for (integer k = 0; k < width * LANES; k += line)
            __builtin_prefetch(p->target + p->places[i] * columns + left + k, 1);

    Tile tile = empty_tile(height, width, columns - left);
    for (integer k = 0; k < p->width; k++)
        add_to_tile(&tile, factors + k, p->width, source + p->rows[k] * columns);
#pragma GCC unroll 8
    for (int i = 0; i < height; i++)
        write_tile(&tile, i, p->sign, p->addends ? p->addends + (top + i) * columns + left : NULL,
                   p->target + p->places[top + i] * columns + left);
}

INLINE void multiply_band(const Item *p, integer columns, integer top, int height)
{
    for (integer left = 0, width; left < columns; left += width * LANES) {
        width = width_for(columns - left);
#pragma GCC unroll 3
        for (int own = 1; own <= WIDTH; own++)
            if (own == width) multiply_tile(p, columns, top, left, height, own);
    }
}

static void multiply_tiles(Item p, integer columns)
{
    integer top = 0;
    for (; top + HEIGHT <= p.height; top += HEIGHT) multiply_band(&p, columns, top, HEIGHT);
#pragma GCC unroll 8
    for (int height = 1; height < HEIGHT; height++)
        if (p.height - top == height) multiply_band(&p, columns, top, height);
}

static void multiply_item(const RowProduct *p, integer index, integer columns, number *values,
                          number *aside, number *addends, number *room)
{
    Item item = {.matrix = p->matrices + index * p->matrix_step * p->height * p->width,
                 .height = p->height,
                 .width = p->width,
                 .sign = p->sign,
                 .known = p->height * (1 + (p->place_step == p->height && index + 1 < p->items)),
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
