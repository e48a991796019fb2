/* Eliminating the inside of cells that couple only the nodes on a line: first the red nodes, class
 * by class, and then the black ones. See discretization/chequerboard.py.
 *
 * The *rest* are the black nodes and then those on the faces. */

#include <math.h>
#include <stdint.h>

#include "kernels.h"

enum { CHUNK = 512 / sizeof(number) }; /* columns whose sums stay in registers */

/* A sparse matrix by compressed rows, whose values are a cell's entries at these `sources`. */
typedef struct {
    integer rows;
    const integer *starts, *columns, *sources;
} Pattern;

typedef struct {
    const integer *nodes; /* their places among the inner nodes */
    Pattern within, from_rest, to_rest;
} RedClass;

typedef struct {
    integer inner, black, faces, classes;
    const integer *black_nodes;
    Pattern rest;
    const RedClass *red;
} Board;

/* Each has a `step` of `entries`, a diagonal on its inner nodes, and its response's black rows. */
typedef struct {
    const Board *board;
    integer count;
    const number *entries;
    integer step;
    const number *diagonals;
    number *responses;
} Cells;

typedef struct {
    const number *entries, *diagonal;
    Matrix response;
} Cell;

static Cell cell_of(const Cells *cells, integer k)
{
    integer black = cells->board->black, faces = cells->board->faces;
    return (Cell){cells->entries + k * cells->step, cells->diagonals + k * cells->board->inner,
                  matrix_in(cells->responses, k, black, faces)};
}

/* Write the matrix between some nodes, of which the first `count` are these inner ones. */
static void assemble(Cell cell, Pattern pattern, const integer *nodes, integer count, Matrix result)
{
    clear(result);
    for (integer i = 0; i < pattern.rows; i++)
        for (integer k = pattern.starts[i]; k < pattern.starts[i + 1]; k++)
            row_of(result, i)[pattern.columns[k]] = cell.entries[pattern.sources[k]];
    for (integer i = 0; i < count; i++) row_of(result, i)[i] += cell.diagonal[nodes[i]];
}

INLINE void add_chunk(REAL sign, Pattern pattern, const number *entries, Matrix right,
                      Matrix result, integer left, integer width)
{
    for (integer i = 0; i < pattern.rows; i++) {
        if (pattern.starts[i] == pattern.starts[i + 1]) continue;
        number sums[CHUNK], *row = row_of(result, i) + left;
        for (integer j = 0; j < width; j++) sums[j] = row[j];
        for (integer k = pattern.starts[i]; k < pattern.starts[i + 1]; k++) {
            number factor = sign * entries[pattern.sources[k]];
            const number *other = row_of(right, pattern.columns[k]) + left;
            for (integer j = 0; j < width; j++) sums[j] += factor * other[j];
        }
        for (integer j = 0; j < width; j++) row[j] = sums[j];
    }
}

/* The result's rows must be aligned, for the rest of their last cache line is written too. */
VECTORIZED static void add_product(REAL sign, Pattern pattern, const number *entries, Matrix right,
                                   Matrix result)
{
    integer left = 0, end = padded(result.columns);
#pragma GCC unroll 4
    for (integer width = CHUNK; width >= CHUNK / 8; width /= 2)
        for (; left + width <= end; left += width)
            add_chunk(sign, pattern, entries, right, result, left, width);
}

/* The largest real or imaginary part by size, or NaN. Their bits are in the order of their sizes,
 * and compilers vectorize a maximum of integers. */
VECTORIZED static double largest(Matrix matrix)
{
    int64_t found = 0;
    for (integer i = 0; i < matrix.rows; i++) {
        const REAL *parts = (const REAL *)row_of(matrix, i);
        for (integer j = 0; j < matrix.columns * (1 + IS_COMPLEX); j++) {
            union {
                double size;
                int64_t bits;
            } own = {fabs(parts[j])};
            found = own.bits > found ? own.bits : found;
        }
    }
    return (union {
               int64_t bits;
               double size;
           }){found}
        .size;
}

EXPORT integer room_for_cells(const Cells *cells, integer columns)
{
    const Board *board = cells->board;
    integer rest = padded(board->rest.rows), red = 0;
    for (integer c = 0; c < board->classes; c++) red = most(red, padded(board->red[c].within.rows));
    return (rest + red) * (rest + red + 2 * padded(columns)) +
           room_to_reduce(most(red, board->black));
}

/* Subtract a class's share from the rest, and give how much it amplifies. Its inverse is left at
 * the start of the room. */
static double eliminate_red(Cell cell, const RedClass *red, Matrix rest, number *room)
{
    integer size = red->within.rows;
    Matrix square = take_aligned(&room, size, size), passed = take_aligned(&room, rest.rows, size);
    Matrix solved = take_aligned(&room, size, rest.rows);
    assemble(cell, red->within, red->nodes, size, square);
    reduce(square, true, room);
    clear(passed);
    add_product(1, red->from_rest, cell.entries, square, passed);
    transpose(passed, solved);
    add_product(-1, red->from_rest, cell.entries, solved, rest);
    return largest(solved);
}

/* A cell's `red` inverses come one after the other; these and the `black` ones may be null.
 * `growths` are how much each red class amplifies, and then the black nodes. */
EXPORT void eliminate_cells(const Cells *cells, integer symmetric, number *maps, number *red,
                            number *black, double *growths, number *room)
{
    const Board *board = cells->board;
    integer middle = board->black, faces = board->faces, size = middle + faces;
    Matrix rest = take_aligned(&room, size, size), fluxes = part(rest, middle, size, 0, middle);
    Matrix map = part(rest, middle, size, middle, size),
           solved = part(rest, 0, middle, middle, size);
    for (integer k = 0; k < cells->count; k++) {
        Cell cell = cell_of(cells, k);
        assemble(cell, board->rest, board->black_nodes, middle, rest);
        for (const RedClass *own = board->red; own < board->red + board->classes; own++) {
            *growths++ = eliminate_red(cell, own, rest, room);
            if (!red) continue;
            integer nodes = own->within.rows;
            copy((Matrix){room, nodes, nodes, padded(nodes)}, matrix_at(red, nodes, nodes));
            red += nodes * nodes;
        }
        reduce(rows_of(rest, 0, middle), black != NULL, room);
        (symmetric ? multiply_lower : multiply)(-1, PLAIN, fluxes, solved, true, map);
        if (symmetric) mirror(map);
        *growths++ = largest(solved);
        copy(solved, cell.response);
        copy(map, matrix_in(maps, k, faces, faces));
        if (black) copy(part(rest, 0, middle, 0, middle), matrix_in(black, k, middle, middle));
    }
}

/* Overwrite a class's loads with its solution. */
static void solve_red(Cell cell, const RedClass *red, Matrix loads, number *room)
{
    integer size = loads.rows;
    Matrix tableau = take_aligned(&room, size, size + loads.columns);
    Matrix right = part(tableau, 0, size, size, tableau.columns);
    assemble(cell, red->within, red->nodes, size, part(tableau, 0, size, 0, size));
    copy(loads, right);
    reduce(tableau, false, room);
    copy(right, loads);
}

static void scatter(Matrix from, const integer *rows, Matrix to)
{
    for (integer i = 0; i < from.rows; i++)
        memcpy(row_of(to, rows[i]), row_of(from, i), from.columns * sizeof(number));
}

static void gather(Matrix from, const integer *rows, Matrix to)
{
    for (integer i = 0; i < to.rows; i++)
        memcpy(row_of(to, i), row_of(from, rows[i]), to.columns * sizeof(number));
}

/* Multiply values on the faces by the whole response. If they are null, they are the identity. */
EXPORT void extend_cells(const Cells *cells, integer columns, number *values, number *results,
                         number *room)
{
    const Board *board = cells->board;
    Matrix rest = take_aligned(&room, board->rest.rows, columns);
    Matrix black = rows_of(rest, 0, board->black), negated = rows_of(rest, black.rows, rest.rows);
    clear(rest);
    for (integer k = 0; k < cells->count; k++) {
        Cell cell = cell_of(cells, k);
        Matrix result = matrix_in(results, k, board->inner, columns);
        if (values) {
            Matrix given = matrix_in(values, k, board->faces, columns);
            multiply(1, PLAIN, cell.response, given, false, black);
            for (integer i = 0; i < given.rows; i++)
                for (integer j = 0; j < columns; j++) row_of(negated, i)[j] = -row_of(given, i)[j];
        } else {
            copy(cell.response, black);
            for (integer i = 0; i < columns; i++) row_of(negated, i)[i] = -1;
        }
        scatter(black, board->black_nodes, result);
        for (const RedClass *red = board->red; red < board->red + board->classes; red++) {
            number *spare = room;
            Matrix loads = take_aligned(&spare, red->within.rows, columns);
            clear(loads);
            add_product(-1, red->to_rest, cell.entries, rest, loads);
            solve_red(cell, red, loads, spare);
            scatter(loads, red->nodes, result);
        }
    }
}

/* Multiply loads on the inner nodes by its transpose. */
EXPORT void extend_cells_transposed(const Cells *cells, integer columns, number *values,
                                    number *results, number *room)
{
    const Board *board = cells->board;
    Matrix rest = take_aligned(&room, board->rest.rows, columns);
    Matrix black = rows_of(rest, 0, board->black), faces = rows_of(rest, black.rows, rest.rows);
    for (integer k = 0; k < cells->count; k++) {
        Cell cell = cell_of(cells, k);
        Matrix given = matrix_in(values, k, board->inner, columns);
        Matrix result = matrix_in(results, k, board->faces, columns);
        clear(rest);
        gather(given, board->black_nodes, black);
        for (const RedClass *red = board->red; red < board->red + board->classes; red++) {
            number *spare = room;
            Matrix loads = take_aligned(&spare, red->within.rows, columns);
            gather(given, red->nodes, loads);
            solve_red(cell, red, loads, spare);
            add_product(-1, red->from_rest, cell.entries, loads, rest);
        }
        for (integer i = 0; i < faces.rows; i++)
            for (integer j = 0; j < columns; j++) row_of(result, i)[j] = -row_of(faces, i)[j];
        multiply(1, TRANSPOSED, cell.response, black, true, result);
    }
}
