/* Eliminating the inside of cells that couple only the nodes on a line: first the red nodes, class
 * by class, and then the black ones. See discretization/chequerboard.py.
 *
 * The *rest* are the black nodes and then those on the faces. */

#include <float.h>

#include "tiles.h"

enum { CHUNK = 256 / sizeof(number) }; /* columns whose sums stay in registers */
enum { ITERATED_FROM = 8 }; /* cells in a chunk; fewer would be factorized as soon */
enum { MOST_STEPS = 60 };   /* of that iteration, which takes 30 where the waves are resolved */

/* A sparse matrix by compressed rows, whose values are a cell's entries at these `sources`. */
typedef struct {
    integer rows;
    const integer *starts, *columns, *sources;
} Pattern;

typedef struct {
    const integer *nodes; /* their places among the inner nodes */
    Pattern within, from_rest, to_rest;
    const integer *order; /* of the rows of `from_rest`: those with the same columns together */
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

INLINE Matrix with_padding(Matrix matrix)
{
    return matrix_at(matrix.first, matrix.rows, matrix.stride);
}

/* Add the matrix between some nodes, of which the first `count` are these inner ones. */
static void assemble(Cell cell, Pattern pattern, const integer *nodes, integer count, Matrix result)
{
    for (integer i = 0; i < pattern.rows; i++)
        for (integer k = pattern.starts[i]; k < pattern.starts[i + 1]; k++)
            row_of(result, i)[pattern.columns[k]] += cell.entries[pattern.sources[k]];
    for (integer i = 0; i < count; i++) row_of(result, i)[i] += cell.diagonal[nodes[i]];
}

static void assemble_red(Cell cell, const RedClass *red, Matrix rows)
{
    clear(with_padding(rows));
    assemble(cell, red->within, red->nodes, rows.rows, rows);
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
static void add_product(REAL sign, Pattern pattern, const number *entries, Matrix right,
                        Matrix result, integer triangular)
{
    integer left = 0, end = padded(result.columns);
    UNROLLED for (integer width = CHUNK; width >= CHUNK / 4; width /= 2)
        for (; left + width <= end; left += width)
            add_chunk(sign, pattern, entries, right, result,
                      left + width <= triangular ? left + width : pattern.rows, left, width);
}

/* A few rows of a sparse matrix that have the same columns, in a product. */
typedef struct {
    integer depth;
    const integer *rows, *columns;
    const number *factors; /* (depth, HEIGHT) */
    REAL sign;
    bool adding;
    Matrix right, result;
} Band;

INLINE void add_tile(const Band *band, integer left, int height, int width)
{
    Sums sums;
    Tile tile = begin_tile(sums, height, width, width * LANES);
    for (integer k = 0; k < band->depth; k++)
        add_to_tile(tile, sums, band->factors + k * HEIGHT, 1,
                    row_of(band->right, band->columns[k]) + left);
    UNROLLED for (int i = 0; i < height; i++) {
        number *row = row_of(band->result, band->rows[i]) + left;
        write_tile(tile, sums, i, band->sign, band->adding ? row : NULL, row);
    }
}

INLINE void add_band(Band band, integer left, int height)
{
    for (integer end = padded(band.result.columns), width; left < end; left += width * LANES) {
        width = width_for(end - left);
        WITH_CONSTANT(width, WIDTH, add_tile(&band, left, height, CONSTANT));
    }
}

/* The same as `add_product` with `from_rest`, to zero unless it is `adding`. All nodes of a line
 * have the same red neighbours. */
static void add_on_lines(REAL sign, const RedClass *red, const number *entries, Matrix right,
                         bool adding, Matrix result, integer triangular)
{
    const Pattern pattern = red->from_rest;
    const integer *rows = red->order, *end = rows + pattern.rows, *starts = pattern.starts;
    if (!HAS_TILES) {
        if (!adding) clear(with_padding(result));
        add_product(sign, pattern, entries, right, result, triangular);
        return;
    }
    for (int height; rows < end; rows += height) {
        const integer depth = starts[*rows + 1] - starts[*rows];
        const integer *columns = pattern.columns + starts[*rows];
        number factors[depth + 1][HEIGHT];
        for (height = 0; height < least(HEIGHT, end - rows); height++) {
            integer start = starts[rows[height]];
            if (starts[rows[height] + 1] - start != depth) break;
            if (memcmp(pattern.columns + start, columns, depth * sizeof(integer))) break;
            for (integer k = 0; k < depth; k++)
                factors[k][height] = entries[pattern.sources[start + k]];
        }
        integer left = least(*rows, triangular) / LANES * LANES;
        Band band = {depth, rows, columns, *factors, sign, adding, right, result};
        if (depth || !adding) WITH_CONSTANT(height, HEIGHT, add_band(band, left, CONSTANT));
    }
}

EXPORT integer room_for_cells(const Cells *cells, integer columns)
{
    const Board *board = cells->board;
    integer rest = board->rest.rows, red = 0;
    for (integer c = 0; c < board->classes; c++) red = most(red, board->red[c].within.rows);
    columns = most(columns, CHUNK);
    return (rest + red) * (stride_for(rest) + stride_for(columns)) + rest * stride_for(red) +
           6 * red * CHUNK +
           room_for_symmetric(board->black, rest) + room_for_symmetric(red, red + columns);
}

/* Subtract a class's share from the rest, and give how much it amplifies. Its `inverse` may be
 * null. */
static double eliminate_red(Cell cell, const RedClass *red, bool adding, Matrix rest, integer black,
                            number *inverse, number *room)
{
    integer size = red->within.rows;
    Matrix passed = take_aligned(&room, rest.rows, size);
    Matrix solved = take_aligned(&room, size, rest.rows);
    Symmetric own = take_symmetric(&room, size, size);
    assemble_red(cell, red, own.rows);
    factorize(own, room);
    invert_factors(own, room);
    if (inverse) copy(own.factors, matrix_at(inverse, size, size));
    add_on_lines(1, red, cell.entries, own.factors, false, passed, 0);
    transpose(passed, solved);
    add_on_lines(-1, red, cell.entries, solved, adding, rest, black);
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
    number *spare = room; /* for the red nodes, then for the factors: all should fit the cache */
    Symmetric own = take_symmetric(&room, middle, size);
    own.factors = own.rows, own.rows = rows_of(rest, 0, middle);
    clear(with_padding(rest)); /* what is left of the diagonal is computed with, though not used */
    for (integer k = 0; k < cells->count; k++) {
        Cell cell = cell_of(cells, k);
        for (const RedClass *one = board->red; one < board->red + board->classes; one++) {
            *growths++ = eliminate_red(cell, one, one > board->red, rest, middle, red, spare);
            if (red) red += one->within.rows * one->within.rows;
        }
        assemble(cell, board->rest, board->black_nodes, middle, rest);
        *growths++ = condense(own, !cells->responses, map, cells->responses, room);
        copy(map, matrix_in(maps, k, faces, faces));
        if (cells->responses) copy(part(own.factors, 0, middle, middle, size), cell.response);
        if (black) keep_in_stack(own, black, k, room);
    }
}

/* Some cells in a row. If there are several, they have the same entries, and the `columns` of each
 * lie side by side in one matrix. */
typedef struct {
    const Cells *cells;
    integer first, count, columns;
} Run;

static Run run_from(const Cells *cells, integer first, integer columns)
{
    integer count = cells->step || columns * ITERATED_FROM > CHUNK ? 1 : CHUNK / columns;
    return (Run){cells, first, least(count, cells->count - first), columns};
}

INLINE Cell cell_in(Run run, integer k) { return cell_of(run.cells, run.first + k); }

INLINE Matrix share_of(Run run, integer k, Matrix whole)
{
    return part(whole, 0, whole.rows, k * run.columns, (k + 1) * run.columns);
}

typedef REAL Chunk[CHUNK];

/* Conjugate gradients on each real column, preconditioned by its own diagonal. Gives false if a
 * matrix is not positive definite, or nearly so. */
static bool iterate(Pattern within, const number *entries, Chunk *restrict diagonal,
                    Chunk *restrict residual, Chunk *restrict solution, Chunk *room)
{
    integer size = within.rows;
    Chunk *restrict scale = room, *restrict direction = room + size;
    Chunk *restrict image = room + 2 * size;
    Chunk squares = {0}, goals, turns = {0}, lengths;
    const REAL rounding = IS_SINGLE ? FLT_EPSILON : DBL_EPSILON;
    for (integer i = 0; i < size; i++)
        for (integer j = 0; j < CHUNK; j++) {
            scale[i][j] = 1 / diagonal[i][j], solution[i][j] = direction[i][j] = 0;
            squares[j] += residual[i][j] * residual[i][j] * scale[i][j];
        }
    for (integer j = 0; j < CHUNK; j++) goals[j] = rounding * rounding * squares[j];
    for (integer step = 0; step < MOST_STEPS; step++) {
        Chunk energies = {0}, next = {0};
        for (integer i = 0; i < size; i++)
            for (integer j = 0; j < CHUNK; j++) {
                direction[i][j] = residual[i][j] * scale[i][j] + turns[j] * direction[i][j];
                image[i][j] = diagonal[i][j] * direction[i][j];
            }
        add_product(1, within, entries, matrix_at((number *)direction, size, CHUNK),
                    matrix_at((number *)image, size, CHUNK), 0);
        for (integer i = 0; i < size; i++)
            for (integer j = 0; j < CHUNK; j++) energies[j] += direction[i][j] * image[i][j];
        integer open = 0;
        for (integer j = 0; j < CHUNK; j++) {
            bool done = squares[j] <= goals[j];
            if (!done && !(energies[j] > 0)) return false;
            lengths[j] = done ? 0 : squares[j] / energies[j], open += !done;
        }
        if (!open) return true;
        for (integer i = 0; i < size; i++)
            for (integer j = 0; j < CHUNK; j++) {
                solution[i][j] += lengths[j] * direction[i][j];
                residual[i][j] -= lengths[j] * image[i][j];
                next[j] += residual[i][j] * residual[i][j] * scale[i][j];
            }
        for (integer j = 0; j < CHUNK; j++)
            turns[j] = lengths[j] ? next[j] / squares[j] : 0, squares[j] = next[j];
    }
    return false;
}

/* Give false, and leave the loads as they are, unless that is the quicker way and succeeds. */
static bool solve_by_iteration(Run run, const RedClass *red, Matrix loads, number *room)
{
    if (IS_COMPLEX || run.count < ITERATED_FROM) return false;
    integer size = loads.rows;
    Chunk *diagonal = (Chunk *)room, *residual = diagonal + size, *solution = residual + size;
    Chunk units = {0}; /* or their squares could leave the range */
    for (integer j = 0; j < CHUNK; j++) {
        const number *own = cell_in(run, least(j / run.columns, run.count - 1)).diagonal;
        for (integer i = 0; j < loads.columns && i < size; i++)
            units[j] += size_of(row_of(loads, i)[j]);
        for (integer i = 0; i < size; i++) {
            if (!((diagonal[i][j] = own[red->nodes[i]]) > 0)) return false;
            residual[i][j] = units[j] ? row_of(loads, i)[j] / units[j] : 0;
        }
    }
    const number *entries = cell_in(run, 0).entries;
    if (!iterate(red->within, entries, diagonal, residual, solution, solution + size)) return false;
    for (integer i = 0; i < size; i++)
        for (integer j = 0; j < loads.columns; j++) row_of(loads, i)[j] = solution[i][j] * units[j];
    return true;
}

/* Overwrite a class's loads with its solution. */
static void solve_red(Run run, const RedClass *red, Matrix loads, number *room)
{
    if (solve_by_iteration(run, red, loads, room)) return;
    integer size = loads.rows, width = size + run.columns;
    Symmetric own = take_symmetric(&room, size, width);
    own.watched = size;
    for (integer k = 0; k < run.count; k++) {
        assemble_red(cell_in(run, k), red, own.rows);
        copy(share_of(run, k, loads), part(own.rows, 0, size, size, width));
        factorize(own, room);
        substitute(own);
        copy(part(own.factors, 0, size, size, width), share_of(run, k, loads));
    }
}

/* Multiply values on the faces by the whole response. If they are null, they are the identity. */
static void extend(Run run, number *values, number *results, number *room)
{
    const Board *board = run.cells->board;
    integer columns = run.columns;
    Matrix rest = take_aligned(&room, board->rest.rows, run.count * columns);
    clear(with_padding(rest));
    for (integer k = 0; k < run.count; k++) {
        Matrix own = share_of(run, k, rest), response = cell_in(run, k).response;
        Matrix black = rows_of(own, 0, board->black), negated = rows_of(own, black.rows, own.rows);
        if (values) {
            Matrix given = matrix_in(values, run.first + k, board->faces, columns);
            multiply(1, PLAIN, response, given, false, black);
            for (integer i = 0; i < given.rows; i++)
                for (integer j = 0; j < columns; j++) row_of(negated, i)[j] = -row_of(given, i)[j];
        } else {
            copy(response, black);
            for (integer i = 0; i < columns; i++) row_of(negated, i)[i] = -1;
        }
        scatter(black, board->black_nodes,
                matrix_in(results, run.first + k, board->inner, columns));
    }
    for (const RedClass *red = board->red; red < board->red + board->classes; red++) {
        number *spare = room;
        Matrix loads = take_aligned(&spare, red->within.rows, rest.columns);
        clear(loads);
        add_product(-1, red->to_rest, cell_in(run, 0).entries, rest, loads, 0);
        solve_red(run, red, loads, spare);
        for (integer k = 0; k < run.count; k++)
            scatter(share_of(run, k, loads), red->nodes,
                    matrix_in(results, run.first + k, board->inner, columns));
    }
}

/* Multiply loads on the inner nodes by its transpose. */
static void extend_transposed(Run run, number *values, number *results, number *room)
{
    const Board *board = run.cells->board;
    integer columns = run.columns;
    Matrix rest = take_aligned(&room, board->rest.rows, run.count * columns);
    Matrix black = rows_of(rest, 0, board->black), faces = rows_of(rest, black.rows, rest.rows);
    clear(with_padding(rest));
    for (integer k = 0; k < run.count; k++)
        gather(matrix_in(values, run.first + k, board->inner, columns), board->black_nodes,
               share_of(run, k, black));
    for (const RedClass *red = board->red; red < board->red + board->classes; red++) {
        number *spare = room;
        Matrix loads = take_aligned(&spare, red->within.rows, rest.columns);
        for (integer k = 0; k < run.count; k++)
            gather(matrix_in(values, run.first + k, board->inner, columns), red->nodes,
                   share_of(run, k, loads));
        solve_red(run, red, loads, spare);
        add_product(-1, red->from_rest, cell_in(run, 0).entries, loads, rest, 0);
    }
    for (integer k = 0; k < run.count; k++) {
        Matrix result = matrix_in(results, run.first + k, board->faces, columns);
        for (integer i = 0; i < faces.rows; i++)
            for (integer j = 0; j < columns; j++)
                row_of(result, i)[j] = -row_of(share_of(run, k, faces), i)[j];
        multiply(1, TRANSPOSED, cell_in(run, k).response, share_of(run, k, black), true, result);
    }
}

EXPORT void extend_cells(const Cells *cells, integer transposed, integer columns, number *values,
                         number *results, number *room)
{
    for (Run run = run_from(cells, 0, columns); run.count;
         run = run_from(cells, run.first + run.count, columns))
        (transposed ? extend_transposed : extend)(run, values, results, room);
}
