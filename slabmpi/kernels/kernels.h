/* What the kernels share. They are compiled for each type of number, and each size of VECTOR.
 *
 * Matrices are stored by rows, as in NumPy. A kernel allocates nothing: its caller brings `room`,
 * of as many numbers as the function `room_to_...` beside it asks for. */

#include <complex.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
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

typedef REAL vector __attribute__((vector_size(VECTOR), aligned(sizeof(REAL))));
enum { REALS = VECTOR / sizeof(REAL), LANES = VECTOR / sizeof(number), PARTS = 1 + IS_COMPLEX };
enum { HAS_TILES = VECTOR > 16 }; /* or else small products are left to BLAS */

#define INLINE static inline __attribute__((always_inline))
#define EXPORT __attribute__((visibility("default")))

/* Make a call for a `value` from one to the `most`, in which `CONSTANT` has that value. */
#define WITH_CONSTANT(value, most, call)                                                           \
    switch (value) {                                                                               \
        CASE(1, most, call) CASE(2, most, call) CASE(3, most, call) CASE(4, most, call)            \
        CASE(5, most, call) CASE(6, most, call) CASE(7, most, call) CASE(8, most, call)            \
    }
#define CASE(value, most, call)                                                                    \
    case value: {                                                                                  \
        enum { CONSTANT = value <= most ? value : 1 };                                             \
        if (value <= most) call;                                                                   \
    } break;

/* For a loop over registers. */
#ifdef __clang__
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define UNROLLED _Pragma("GCC unroll 16")
#endif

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

/* An odd number of cache lines, so that a column is spread over all sets of the cache. */
INLINE integer stride_for(integer columns) { return padded(columns) | padded(1); }

/* The same as `take`, with each row on cache lines of its own: rows × stride_for(columns). */
INLINE Matrix take_aligned(number **room, integer rows, integer columns)
{
    return part(take(room, rows, stride_for(columns)), 0, rows, 0, columns);
}

INLINE void add(number *restrict total, const number *restrict term, integer count)
{
    for (integer k = 0; k < count; k++) total[k] += term[k];
}

INLINE REAL size_of(number value)
{
    REAL (*const modulus)(REAL) = _Generic((REAL)0, float: fabsf, double: fabs);
    return IS_COMPLEX ? modulus(__real__ value) + modulus(__imag__ value) : modulus(value);
}

INLINE number reciprocal(number value)
{
    REAL size = IS_COMPLEX ? size_of(value) : 1; /* or its square could leave the range */
    return 1 / (value / size) / size;
}

/* Ask for memory that will soon be read. A call for each STRETCH of bytes on the `way` through it
 * asks for all, from four pages in turn, which some memories serve far faster than one. */
enum { PAGE = 4096, PAGES = 4, STRETCH = 64 * PAGES };
INLINE void ask_ahead(const void *now, integer way)
{
    uintptr_t within = (uintptr_t)now % (PAGES * PAGE);
    uintptr_t first = (uintptr_t)now - within + way * PAGES * PAGE + within / PAGES;
    for (int k = 0; k < PAGES; k++) __builtin_prefetch((const void *)(first + k * PAGE));
}

/* dense.c */
void clear(Matrix matrix);
void copy(Matrix from, Matrix to);
void transpose(Matrix from, Matrix to);
void mirror(Matrix square);
void keep_symmetric_part(Matrix square);
void gather(Matrix from, const integer *rows, Matrix to);
void scatter(Matrix from, const integer *rows, Matrix to);
double largest(Matrix matrix);
bool is_zero(Matrix matrix);

/* products.c */
enum { BY_COLUMNS_UP_TO = 4 }; /* a matrix product first packs its matrix, which costs more */
typedef enum { PLAIN, TRANSPOSED } Form;
bool is_small(integer rows, integer inner, integer columns);
void multiply(REAL factor, Form form, Matrix left, Matrix right, bool adding, Matrix result);
void multiply_lower(REAL factor, Form form, Matrix left, Matrix right, bool adding,
                    Matrix result);

/* narrow.c */
typedef enum { BACKWARDS = -1, FORWARDS = 1 } Way;
void multiply_narrow(REAL factor, Form form, Way way, Matrix left, Matrix right, Matrix result);

/* inverses.c */
integer room_to_reduce(integer size);
bool reduce(Matrix tableau, bool inverting, number *room);

/* symmetric.c, for a matrix [[A, B], [Bᵀ, D]] */
enum { MOST_GROWTH = 32 }; /* of a pivot; half an update errs by its square */
typedef struct {
    Matrix rows;     /* [A B], with the upper triangle of A; they are overwritten */
    Matrix factors;  /* each pivot's inverse, and to its right that times its rows */
    integer watched; /* columns whose growth counts; any others are loads */
    integer strip;
    bool *joined; /* for each strip, whether it shares a pivot with the one before */
} Symmetric;

/* The first row of the pivot that holds a row. */
INLINE integer pivot_of(const bool *joined, integer strip, integer row)
{
    integer index = row / strip;
    while (joined[index]) index--;
    return index * strip;
}

integer room_for_symmetric(integer size, integer width); /* and for all work on it */
Symmetric take_symmetric(number **room, integer size, integer width);
/* Give the largest multiplier, or NaN if A is singular. */
double factorize(Symmetric s, number *room);
/* Subtract BᵀA⁻¹B; if `halved`, only its lower triangle comes out right. */
void subtract_complement(Symmetric s, bool halved, bool adding, Matrix result);
/* After that, turn the right part of the factors into A⁻¹B, and then the left one into A⁻¹. */
void substitute(Symmetric s);
void invert_factors(Symmetric s, number *room);
/* All but the last, with D in `map`. Give the growth of A⁻¹B if `solving`, else of the factors. */
double condense(Symmetric s, bool halved, Matrix map, bool solving, number *room);

/* strips.c: those factors of A, transposed, in strips of rows that end at the diagonal. If all
 * strips are joined, they hold A⁻¹. */
typedef struct {
    number *entries;
    integer size, strip;
    bool *joined;
} Strips;

/* Each has a `step` of entries, and a flag for each row. */
typedef struct {
    Strips first;
    integer step;
} StripStack;

/* The strip that begins with row `top`. */
INLINE Matrix strip_of(Strips strips, integer top)
{
    integer end = least(top + strips.strip, strips.size);
    return matrix_at(strips.entries + top * (top + strips.strip) / 2, end - top, end);
}

/* Unless it is `inverting`, the strips must be those of the factorization. */
void keep_factors(Symmetric s, bool inverting, Strips kept, number *room);
void keep_in_stack(Symmetric s, const StripStack *stack, integer index, number *room);
/* Multiply by the pivots' inverses. */
void apply_pivots(Strips factors, Form form, Matrix load, Matrix result);
/* Solve in place with the unit lower triangle between the pivots, or with its transpose. */
void solve_triangle(Strips factors, Form form, Matrix values);
