/* Products of whole stacks of small matrices. See linalg/products.py. */

#include "kernels.h"

/* A NumPy array whose last two axes make a matrix. Its `steps` along the others are in bytes. */
typedef struct {
    Matrix matrix;
    const integer *steps;
} Stack;

INLINE Stack one_of(Stack stack, integer index)
{
    stack.matrix.first = (number *)((char *)stack.matrix.first + index * *stack.steps++);
    return stack;
}

static void multiply_each(const integer *counts, Form form, Stack left, Stack right, Stack result)
{
    if (*counts < 0 && is_zero(right.matrix)) /* point sources load few cells */
        clear(result.matrix);
    else if (*counts < 0)
        multiply(1, form, left.matrix, right.matrix, false, result.matrix);
    for (integer k = 0; k < *counts; k++)
        multiply_each(counts + 1, form, one_of(left, k), one_of(right, k), one_of(result, k));
}

/* The `words` are the three matrices, their steps along so many axes, and the lengths of those with
 * -1 after the last. Gives false, and does nothing, if NumPy would be as fast. */
EXPORT integer multiply_stacks(integer axes, integer transposed, const integer *words)
{
    const Matrix *matrices = (const Matrix *)words;
    const integer *steps = (const integer *)(matrices + 3);
    integer columns = matrices[1].columns;
    if (columns > BY_COLUMNS_UP_TO && !is_small(matrices[2].rows, matrices[1].rows, columns))
        return false;
    multiply_each(steps + 3 * axes, transposed ? TRANSPOSED : PLAIN, (Stack){matrices[0], steps},
                  (Stack){matrices[1], steps + axes}, (Stack){matrices[2], steps + 2 * axes});
    return true;
}

/* Multiply an array by one of the `matrices` along each of its two or more axes, the last of them
 * given transposed. The room holds two arrays of `size`, the most that it comes to. */
static void transform(integer axes, const Matrix *matrices, number *given, number *result,
                      integer size, number *room)
{
    Matrix last = matrices[axes - 1];
    integer before = 1, after = last.columns;
    for (integer axis = 0; axis < axes - 1; axis++) before *= matrices[axis].columns;
    number *from = room, *spare = room + size;
    multiply(1, PLAIN, matrix_at(given, before, last.rows), last, false,
             matrix_at(from, before, after));
    for (integer axis = axes - 2; axis >= 0; axis--) {
        Matrix own = matrices[axis];
        number *to = axis ? spare : result;
        before /= own.columns;
        for (integer i = 0; i < before; i++)
            multiply(1, PLAIN, own, matrix_in(from, i, own.columns, after), false,
                     matrix_in(to, i, own.rows, after));
        after *= own.rows, spare = from, from = to;
    }
}

/* The same for `count` arrays, which have so many numbers `before` and `after`. */
EXPORT void transform_stack(integer count, integer before, integer after, integer axes,
                            const Matrix *matrices, number *given, number *results, integer size,
                            number *room)
{
    for (integer k = 0; k < count; k++)
        transform(axes, matrices, given + k * before, results + k * after, size, room);
}
