/* What lanes.h declares. Like the kernels that use it, it serves in real numbers alone. */

#include "lanes.h"

enum { TALLEST = 6 }; /* rows of a band, for 16 registers */

EXPORT integer tallest_band(void) { return TALLEST; }

void gather_lanes(const Cells *cells, const Group *group, Lanes *restrict result)
{
    const REAL *from[COUNT];
    for (int k = 0; k < COUNT; k++) from[k] = cells->values + place_of(cells, group, k);
    for (integer i = 0; group->together && i < cells->size; i++)
        put_lanes(result + i, (const Lanes *)(*from + cells->nodes[i] * cells->columns));
    for (integer i = 0; !group->together && i < cells->size; i++) {
        Lanes found = lanes_at(from, cells->nodes[i] * cells->columns);
        put_lanes(result + i, &found);
    }
}

void fold(integer axes, const integer *shape, Lanes *values)
{
    integer size = 1;
    for (integer axis = 0; axis < axes; axis++) size *= shape[axis];
    for (integer axis = axes - 1, after = 1; axis >= 0; after *= shape[axis--]) {
        integer count = shape[axis];
        for (Lanes *line = values; line < values + size; line += count * after)
            for (Lanes *low = line, *high = line + (count - 1) * after; low < high; high -= after)
                for (Lanes *own = high; own < high + after; own++, low++)
                    for (int k = 0; k < VECTORS; k++) {
                        vector first = low->vectors[k], second = own->vectors[k];
                        low->vectors[k] = first + second, own->vectors[k] = first - second;
                    }
    }
}

INLINE void multiply_band(Banded matrix, Band band, int height, integer before, integer after,
                          const Lanes *given, Lanes *restrict result)
{
    const REAL *first = matrix.transposed + band.first * matrix.rows + band.top;
    given += band.first * after, result += band.top * after;
    for (; before; before--, given += matrix.columns * after, result += matrix.rows * after)
        for (integer line = 0; line < after; line++) {
            Lanes sums[TALLEST] = {0};
            const REAL *factors = first;
            const Lanes *term = given + line;
            for (integer k = band.first; k < band.end; k++, factors += matrix.rows, term += after)
                UNROLLED for (int i = 0; i < height; i++) add_multiple(sums + i, factors[i], term);
            UNROLLED for (int i = 0; i < height; i++)
                put_lanes(result + line + i * after, sums + i);
        }
}

void multiply_along(const Banded *matrix, integer before, integer after, const Lanes *given,
                    Lanes *result)
{
    for (const Band *band = matrix->bands; band < matrix->bands + matrix->count; band++)
        WITH_CONSTANT(band->height, TALLEST,
                      multiply_band(*matrix, *band, CONSTANT, before, after, given, result));
}

void transform_lanes(integer axes, const Banded *matrices, const Lanes *given, Lanes *result,
                     integer size, Lanes *room)
{
    integer before = 1, after = 1;
    for (integer axis = 0; axis < axes; axis++) before *= matrices[axis].columns;
    for (integer axis = axes - 1; axis >= 0; after *= matrices[axis--].rows) {
        Lanes *to = axis ? room + (axis - 1) % 2 * size : result;
        multiply_along(matrices + axis, before /= matrices[axis].columns, after, given, to);
        given = to;
    }
}
