/* Eliminating the inside of cells that couple only the nodes on a line: first the red nodes, class
 * by class, and then the black ones. See discretization/chequerboard.py.
 *
 * The *rest* are the black nodes and then those on the faces. */

#include "kernels.h"

enum { CHUNK = 256 / sizeof(number) }; /* columns whose sums stay in registers */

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
                  matrix_in(cells->responses, cells->responses ? k : 0, black, faces)};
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
                      Matrix result, integer rows, integer left, integer width)
{
    for (integer i = 0; i < rows; i++) {
        integer k = pattern.starts[i], end = pattern.starts[i + 1];
        if (k == end) continue;
        /* Sums that began as a copy of the row would not be kept in registers. */
        number sums[CHUNK], factor = entries[pattern.sources[k]];
        const number *other = row_of(right, pattern.columns[k]) + left;
        for (integer j = 0; j < width; j++) sums[j] = factor * other[j];
        while (++k < end) {
            factor = entries[pattern.sources[k]], other = row_of(right, pattern.columns[k]) + left;
            for (integer j = 0; j < width; j++) sums[j] += factor * other[j];
        }
        number *row = row_of(result, i) + left;
        for (integer j = 0; j < width; j++) row[j] += sign * sums[j];
    }
}

/* The result's rows must be aligned, for the rest of their last cache line is written too. Its
 * first so many columns are wanted only down to the diagonal. */
VECTORIZED static void add_product(REAL sign, Pattern pattern, const number *entries, Matrix right,
                                   Matrix result, integer triangular)
{
    integer left = 0, end = padded(result.columns);
#pragma GCC unroll 3
    for (integer width = CHUNK; width >= CHUNK / 4; width /= 2)
        for (; left + width <= end; left += width)
            add_chunk(sign, pattern, entries, right, result,
                      left + width <= triangular ? left + width : pattern.rows, left, width);
}

EXPORT integer room_for_cells(const Cells *cells, integer columns)
{
    const Board *board = cells->board;
    integer rest = board->rest.rows, red = 0;
    for (integer c = 0; c < board->classes; c++) red = most(red, board->red[c].within.rows);
    return (rest + red) * (stride_for(rest) + stride_for(columns)) + rest * stride_for(red) +
           room_for_symmetric(board->black, rest) + room_for_symmetric(red, red + columns);
}

/* Subtract a class's share from the rest, and give how much it amplifies. Its `inverse` may be
 * null. */
static double eliminate_red(Cell cell, const RedClass *red, Matrix rest, integer black,
                            number *inverse, number *room)
{
    integer size = red->within.rows;
    Matrix passed = take_aligned(&room, rest.rows, size);
    Matrix solved = take_aligned(&room, size, rest.rows);
    Symmetric own = take_symmetric(&room, size, size);
    assemble(cell, red->within, red->nodes, size, own.rows);
    factorize(own, room);
    invert_factors(own, room);
    if (inverse) copy(own.factors, matrix_at(inverse, size, size));
    clear(passed);
    add_product(1, red->from_rest, cell.entries, own.factors, passed, 0);
    transpose(passed, solved);
    add_product(-1, red->from_rest, cell.entries, solved, rest, black);
    return largest(solved);
}

/* A cell's `red` inverses come one after the other; these, the `black` factors and the responses
 * may be null. `growths` are how much each red class amplifies, and then the black nodes. */
EXPORT void eliminate_cells(const Cells *cells, number *maps, number *red,
                            const StripStack *black, double *growths, number *room)
{
    const Board *board = cells->board;
    integer middle = board->black, faces = board->faces, size = middle + faces;
    Matrix rest = take_aligned(&room, size, size), map = part(rest, middle, size, middle, size);
    Symmetric own = take_symmetric(&room, middle, size);
    own.rows = rows_of(rest, 0, middle);
    for (integer k = 0; k < cells->count; k++) {
        Cell cell = cell_of(cells, k);
        assemble(cell, board->rest, board->black_nodes, middle, rest);
        for (const RedClass *one = board->red; one < board->red + board->classes; one++) {
            *growths++ = eliminate_red(cell, one, rest, middle, red, room);
            if (red) red += one->within.rows * one->within.rows;
        }
        *growths++ = condense(own, !cells->responses, map, cells->responses, room);
        copy(map, matrix_in(maps, k, faces, faces));
        if (cells->responses) copy(part(own.factors, 0, middle, middle, size), cell.response);
        if (black) keep_in_stack(own, black, k, room);
    }
}

/* Overwrite a class's loads with its solution. */
static void solve_red(Cell cell, const RedClass *red, Matrix loads, number *room)
{
    integer size = loads.rows, width = size + loads.columns;
    Symmetric own = take_symmetric(&room, size, width);
    own.watched = size;
    assemble(cell, red->within, red->nodes, size, part(own.rows, 0, size, 0, size));
    copy(loads, part(own.rows, 0, size, size, width));
    factorize(own, room);
    substitute(own);
    copy(part(own.factors, 0, size, size, width), loads);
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
            add_product(-1, red->to_rest, cell.entries, rest, loads, 0);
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
            add_product(-1, red->from_rest, cell.entries, loads, rest, 0);
        }
        for (integer i = 0; i < faces.rows; i++)
            for (integer j = 0; j < columns; j++) row_of(result, i)[j] = -row_of(faces, i)[j];
        multiply(1, TRANSPOSED, cell.response, black, true, result);
    }
}
