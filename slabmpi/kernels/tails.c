/* The last Legendre coefficients of cells' polynomials. See discretization/tails.py. */

#include "kernels.h"

VECTORIZED static void sum_squares(Matrix values, number *restrict sums)
{
    memset(sums, 0, values.columns * sizeof(number));
    for (integer i = 0; i < values.rows; i++) {
        const number *restrict row = row_of(values, i);
        for (integer j = 0; j < values.columns; j++) sums[j] += row[j] * row[j];
    }
}

/* A cell's `lines` along the last axis begin at these rows of the values, after its corner's. The
 * two `bases` give all coefficients along an axis, and the last few. The `sums` of their squares
 * over the other axes are (cells, axes, few, columns). The room holds three cells' values. */
EXPORT void sum_tails(integer count, const integer *corners, integer axes, integer line_count,
                      const integer *lines, const Matrix *bases, integer columns, number *values,
                      number *sums, number *room)
{
    integer order = bases[0].rows, few = bases[1].rows, width = order * columns;
    integer face = line_count * columns;
    Matrix cell = take(&room, line_count, width);
    number *one = take(&room, few, face).first, *other = take(&room, few, face).first;
    for (integer k = 0; k < count; k++) {
        gather((Matrix){values + corners[k] * columns, 0, width, columns}, lines, cell);
        for (integer axis = 0, after = face; axis < axes; axis++, after /= order) {
            number *from = one, *to = other;
            for (integer i = 0; i * after < face; i++)
                multiply(1, PLAIN, bases[1], matrix_in(cell.first, i, order, after), false,
                         (Matrix){from + i * after, few, after, face});
            for (integer rest = face / order; rest >= columns; rest /= order) {
                for (integer i = 0; i * order * rest < few * face; i++)
                    multiply(1, PLAIN, bases[0], matrix_in(from, i, order, rest), false,
                             matrix_in(to, i, order, rest));
                number *done = to;
                to = from, from = done;
            }
            for (integer mode = 0; mode < few; mode++, sums += columns)
                sum_squares(matrix_in(from, mode, line_count, columns), sums);
        }
    }
}
