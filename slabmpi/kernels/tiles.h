/* The tile of a small product that is summed in registers. */

#include "kernels.h"

/* A tile fills the registers. The two parts of a complex row of the left factor count as two. */
enum { REGISTERS = VECTOR == 64 ? 32 : 16, WIDTH = 3, HEIGHT = REGISTERS / (WIDTH + 1) / PARTS };

/* List something for each pair of reals in a vector. Compilers make shuffles of such lists. */
#if IS_SINGLE
#define PAIRS_16(pair, k) pair(2 * (k)), pair(2 * (k) + 1)
#else
#define PAIRS_16(pair, k) pair(k)
#endif
#define PAIRS_32(pair, k) PAIRS_16(pair, 2 * (k)), PAIRS_16(pair, 2 * (k) + 1)
#define PAIRS_64(pair, k) PAIRS_32(pair, 2 * (k)), PAIRS_32(pair, 2 * (k) + 1)
#define PAIRS_OF(bytes, pair) PAIRS_##bytes(pair, 0)
#define EXPANDED(macro, ...) macro(__VA_ARGS__)
#define BY_PAIRS(pair) ((vector){EXPANDED(PAIRS_OF, VECTOR, pair)})

/* Multiply complex numbers by i. */
INLINE vector turned(vector values)
{
#define SWAPPED(k) values[2 * (k) + 1], values[2 * (k)]
#define SIGNS(k) -1, 1
    return BY_PAIRS(SWAPPED) * BY_PAIRS(SIGNS);
}

typedef vector Sums[HEIGHT * PARTS][WIDTH];

/* So many rows, of so many vectors. The `last` of these begins so many numbers after the first: it
 * ends with the matrix, and may overlap the one before it. In one structure with the sums, these
 * would not be taken for constants, and all would be kept in memory. */
typedef struct {
    int height, width;
    integer last;
} Tile;

INLINE Tile begin_tile(Sums sums, int height, int width, integer columns_left)
{
    UNROLLED for (int i = 0; i < height * PARTS; i++)
        UNROLLED for (int j = 0; j < width; j++) sums[i][j] = (vector){0};
    return (Tile){height, width, least((width - 1) * LANES, columns_left - LANES)};
}

/* The width of the next tile, which leaves no single vector for the one after. */
INLINE int width_for(integer columns_left)
{
    integer vectors = (columns_left + LANES - 1) / LANES;
    return vectors == WIDTH + 1 ? 2 : least(vectors, WIDTH);
}

INLINE vector *vector_in(Tile tile, const number *row, int index)
{
    return (vector *)(row + (index < tile.width - 1 ? index * LANES : tile.last));
}

/* Add the product of a column, whose entries are `down` apart, and a row. */
INLINE void add_to_tile(Tile tile, Sums sums, const number *column, integer down, const number *row)
{
    UNROLLED for (int i = 0; i < tile.height * PARTS; i++)
        UNROLLED for (int j = 0; j < tile.width; j++)
            sums[i][j] +=
                ((const REAL *)(column + i / PARTS * down))[i % PARTS] * *vector_in(tile, row, j);
}

/* Write a multiple of one of its rows, plus any addend, which may lie in the same place. */
INLINE void write_tile(Tile tile, Sums sums, int row, REAL factor, const number *addend,
                       number *result)
{
    vector found[WIDTH];
    UNROLLED for (int j = 0; j < tile.width; j++) {
        found[j] = sums[row * PARTS][j];
        if (IS_COMPLEX) found[j] += turned(sums[row * PARTS + IS_COMPLEX][j]);
        found[j] = addend ? factor * found[j] + *vector_in(tile, addend, j) : factor * found[j];
    }
    UNROLLED for (int j = 0; j < tile.width; j++) *vector_in(tile, result, j) = found[j];
}
