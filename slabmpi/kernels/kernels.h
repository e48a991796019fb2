/* What the kernels share. They are compiled once for each type of number.
 *
 * Matrices are stored by rows, as in NumPy. A kernel allocates nothing: its caller brings `room`,
 * of as many numbers as the function `room_to_...` beside it asks for. */

#include <complex.h>
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

#if IS_SINGLE
#define REAL float
#else
#define REAL double
#endif
#if IS_COMPLEX
typedef REAL _Complex number;
#else
typedef REAL number;
#endif
typedef ptrdiff_t integer; /* NumPy's intp */

/* A function with long loops is compiled for several processors, and the loader picks one. */
#if defined(CLONES) && defined(__x86_64__)
#define VECTORIZED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define VECTORIZED
#endif
#define INLINE static inline __attribute__((always_inline))
#define EXPORT __attribute__((visibility("default")))

typedef struct {
    number *first;
    integer rows, columns, stride;
} Matrix;

INLINE integer least(integer a, integer b) { return a < b ? a : b; }
INLINE integer most(integer a, integer b) { return a > b ? a : b; }
INLINE number *row_of(Matrix matrix, integer row) { return matrix.first + row * matrix.stride; }

INLINE Matrix matrix_at(number *first, integer rows, integer columns)
{
    return (Matrix){first, rows, columns, columns};
}

/* One of a stack. */
INLINE Matrix matrix_in(number *stack, integer index, integer rows, integer columns)
{
    return matrix_at(stack + index * rows * columns, rows, columns);
}

/* The rows from `top` up to `bottom`, and the columns from `left` up to `right`. */
INLINE Matrix part(Matrix whole, integer top, integer bottom, integer left, integer right)
{
    return (Matrix){row_of(whole, top) + left, bottom - top, right - left, whole.stride};
}

INLINE Matrix rows_of(Matrix whole, integer top, integer bottom)
{
    return part(whole, top, bottom, 0, whole.columns);
}

/* Room comes in whole cache lines. */
INLINE integer padded(integer count)
{
    const integer line = 64 / sizeof(number);
    return (count + line - 1) / line * line;
}

INLINE Matrix take(number **room, integer rows, integer columns)
{
    Matrix taken = matrix_at(*room, rows, columns);
    *room += padded(rows * columns);
    return taken;
}

/* The same, with each row on cache lines of its own: rows × padded(columns) numbers. */
INLINE Matrix take_aligned(number **room, integer rows, integer columns)
{
    return part(take(room, rows, padded(columns)), 0, rows, 0, columns);
}

INLINE void add(number *restrict total, const number *restrict term, integer count)
{
    for (integer k = 0; k < count; k++) total[k] += term[k];
}

INLINE REAL size_of(number value)
{
    REAL real = __real__ value, imaginary = __imag__ value;
    return (real < 0 ? -real : real) + (imaginary < 0 ? -imaginary : imaginary);
}

/* dense.c */
typedef enum { PLAIN, TRANSPOSED } Form;
void clear(Matrix matrix);
void copy(Matrix from, Matrix to);
void transpose(Matrix from, Matrix to);
void mirror(Matrix square);
void multiply(number factor, Form form, Matrix left, Matrix right, bool adding, Matrix result);
void multiply_lower(number factor, Form form, Matrix left, Matrix right, bool adding,
                    Matrix result);

/* inverses.c */
integer room_to_reduce(integer size);
bool reduce(Matrix tableau, bool inverting, number *room);
bool invert_and_solve(Matrix tableau, Matrix loads, bool symmetric, number *room);
