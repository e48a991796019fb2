/* Solving with the factors of a nested dissection: loads go up the tree, and values come down. */

#include <pthread.h>

#include "tree.h"

enum { ASKED_AT_ONCE = 1 << 16 }; /* bytes */
enum { ASKED_UP_TO = 48 };        /* columns; with more, the flops hide the wait */

/* Sites at which a sweep takes or gives some columns of `values` (sites, block, stride). */
typedef struct {
    const int *rows;     /* for each site of each separator, its row in `values`, or -1 */
    const bool *reached; /* for each box, whether it holds such a site */
    number *values;
} Port;

typedef struct {
    Factors factors;
    integer columns, stride, transposed;
    integer share; /* of the room, for each thread */
    Port source, target;
    number *solved;  /* (unknowns, columns): each separator's solution while its border is zero, */
    bool *is_solved; /* for the boxes that have a load; all false at first */
} Sweep;

/* The work in one box. Its front lies at the start of its room. */
typedef struct {
    const Sweep *sweep;
    const Link *link;
    integer box, threads;
    number *room;
    Matrix parent;
    bool loaded, apart;
    pthread_t thread;
} Task;
typedef void *Work(void *task);

INLINE const Batch *batch_of(const Task *task)
{
    return task->sweep->factors.batches + task->link->batch;
}

INLINE bool reaches(const Port *port, const Task *task)
{
    return task->box >= 0 && port->reached[batch_of(task)->first_box + task->box];
}

INLINE integer first_unknown(const Task *task)
{
    return batch_of(task)->first_unknown + task->box * batch_of(task)->separator;
}

/* List the children that a port reaches. The second of two starts at once on half of the threads,
 * if there are several. */
INLINE integer begin_children(const Task *task, const Port *port, bool backwards, Matrix whole,
                              number *room, Work *work, Task children[MOST_CHILDREN])
{
    const Batch *batch = batch_of(task);
    integer count = 0, threads = task->threads;
    for (integer k = 0; k < batch->link_count; k++) {
        const Link *link = batch->links + (backwards ? batch->link_count - 1 - k : k);
        children[count] = (Task){.sweep = task->sweep,
                                 .link = link,
                                 .box = link->boxes[task->box],
                                 .threads = threads,
                                 .room = room,
                                 .parent = whole};
        count += reaches(port, children + count);
    }
    if (count == 2 && threads > 1) {
        Task *other = children + 1;
        children[0].threads -= other->threads = threads / 2;
        other->room += children[0].threads * task->sweep->share;
        other->apart = !pthread_create(&other->thread, NULL, work, other);
    }
    return count;
}

INLINE void finish(Task *task, Work *work)
{
    if (task->apart)
        pthread_join(task->thread, NULL);
    else
        work(task);
}

/* Copy the numbers of one site. Often there is just one, which a call would take far longer for. */
INLINE void copy_site(Matrix from, Matrix to)
{
    integer count = from.rows * from.columns;
    if (from.stride != to.stride)
        copy(from, to);
    else if (count == 1)
        *to.first = *from.first;
    else if (count == 2)
        to.first[0] = from.first[0], to.first[1] = from.first[1];
    else
        memcpy(to.first, from.first, count * sizeof(number));
}

INLINE Matrix site_in(const Sweep *sweep, const Port *port, integer row)
{
    integer block = sweep->factors.block, stride = sweep->stride;
    return (Matrix){port->values + row * block * stride, block, sweep->columns, stride};
}

/* Copy a separator's share of the source to its load, and say whether any of it is not zero. */
static bool take_load(const Task *task, Matrix load)
{
    const Port *source = &task->sweep->source;
    integer block = task->sweep->factors.block;
    const int *rows = source->rows + first_unknown(task) / block;
    for (integer site = 0; site * block < load.rows; site++)
        if (rows[site] >= 0)
            copy_site(site_in(task->sweep, source, rows[site]),
                      rows_of(load, site * block, (site + 1) * block));
    return !is_zero(load);
}

static void give_values(const Task *task, Matrix values)
{
    const Port *target = &task->sweep->target;
    integer block = task->sweep->factors.block;
    const int *rows = target->rows + first_unknown(task) / block;
    for (integer site = 0; site * block < values.rows; site++)
        if (rows[site] >= 0)
            copy_site(rows_of(values, site * block, (site + 1) * block),
                      site_in(task->sweep, target, rows[site]));
}

static void add_to_parent(const Task *task)
{
    integer columns = task->parent.columns;
    const number *border = task->room + batch_of(task)->separator * columns;
    for (const Run *run = task->link->runs; run < task->link->runs + task->link->run_count; run++)
        add(row_of(task->parent, run->parent), border + run->child * columns,
            run->length * columns);
}

/* Subtract the product with a matrix of the factors. Tiles would jump about in it and wait for each
 * line. So it is asked for first, in order, as much at a time as stays in the cache. */
static void subtract_product(Form form, Way way, Matrix stored, Matrix right, bool adding,
                             Matrix result)
{
    integer row = stored.columns * sizeof(number), columns = right.columns;
    if (columns <= BY_COLUMNS_UP_TO) {
        if (!adding) clear(result);
        if (row && stored.rows) multiply_narrow(-1, form, way, stored, right, result);
        return;
    }
    if (columns > ASKED_UP_TO || !row || !stored.rows || 16 * row > ASKED_AT_ONCE || !HAS_TILES) {
        multiply(-1, form, stored, right, adding, result);
        return;
    }
    for (integer top = 0, step = ASKED_AT_ONCE / row / 8 * 8; top < stored.rows; top += step) {
        integer end = least(top + step, stored.rows);
        Matrix own = rows_of(stored, top, end);
        for (integer k = 0; k < own.rows * row; k += 64)
            __builtin_prefetch((const char *)own.first + k, 0, 2);
        if (form == PLAIN)
            multiply(-1, PLAIN, own, right, adding, rows_of(result, top, end));
        else
            multiply(-1, TRANSPOSED, own, rows_of(right, top, end), adding || top, result);
    }
}

/* Leave a box's load on its front, if it is `loaded`. */
static void *pass_up(void *given)
{
    Task *task = given, children[MOST_CHILDREN];
    const Sweep *sweep = task->sweep;
    const Batch *batch = batch_of(task);
    number *room = task->room;
    Matrix whole = take(&room, batch->separator + batch->border, sweep->columns);
    Matrix load = rows_of(whole, 0, batch->separator),
           border = rows_of(whole, load.rows, whole.rows);
    clear(whole);
    task->loaded = take_load(task, load);
    integer count = begin_children(task, &sweep->source, false, whole, room, pass_up, children);
    for (Task *child = children; child < children + count; child++) {
        finish(child, pass_up);
        if (child->loaded) add_to_parent(child), task->loaded = true;
    }
    if (!task->loaded) return NULL;

    Front front = front_of(&sweep->factors, batch, task->box);
    solve_triangle(front.own, PLAIN, load);
    if (reaches(&sweep->target, task)) {
        number *solved = sweep->solved + first_unknown(task) * sweep->columns;
        apply_pivots(front.own, sweep->transposed ? TRANSPOSED : PLAIN, load,
                     matrix_at(solved, load.rows, load.columns));
        sweep->is_solved[batch->first_box + task->box] = true;
    }
    if (sweep->factors.symmetric || sweep->transposed)
        subtract_product(TRANSPOSED, FORWARDS, front.upper, load, true, border);
    else
        subtract_product(PLAIN, FORWARDS, front.lower, load, true, border);
    return NULL;
}

/* Solve in a box, from the values on its parent's front. */
static void *hand_down(void *given)
{
    Task *task = given, children[MOST_CHILDREN];
    const Sweep *sweep = task->sweep;
    const Batch *batch = batch_of(task);
    number *room = task->room;
    Matrix whole = take(&room, batch->separator + batch->border, sweep->columns);
    Matrix own = rows_of(whole, 0, batch->separator), border = rows_of(whole, own.rows, whole.rows);
    clear(border); /* for known sites */
    for (const Run *run = task->link->runs; run < task->link->runs + task->link->run_count; run++)
        copy(rows_of(task->parent, run->parent, run->parent + run->length),
             rows_of(border, run->child, run->child + run->length));

    Front front = front_of(&sweep->factors, batch, task->box);
    bool loaded = sweep->is_solved[batch->first_box + task->box];
    if (loaded)
        copy(matrix_at(sweep->solved + first_unknown(task) * own.columns, own.rows, own.columns),
             own);
    if (sweep->transposed)
        subtract_product(TRANSPOSED, BACKWARDS, front.lower, border, loaded, own);
    else
        subtract_product(PLAIN, BACKWARDS, front.upper, border, loaded, own);
    solve_triangle(front.own, TRANSPOSED, own);
    give_values(task, own);
    /* Backwards through the memory, from where the way up has ended. */
    integer count = begin_children(task, &sweep->target, true, whole, room, hand_down, children);
    for (Task *child = children; child < children + count; child++) finish(child, hand_down);
    return NULL;
}

/* For each column and each thread. */
EXPORT integer room_to_sweep(const Factors *factors, integer index)
{
    const Batch *batch = factors->batches + index;
    integer below = 0;
    for (integer k = 0; k < batch->link_count; k++)
        below = most(below, room_to_sweep(factors, batch->links[k].batch));
    return padded(batch->separator + batch->border) + below;
}

/* The target's values are left as they are if there is no load. A symmetric matrix is never
 * `transposed`. */
EXPORT void sweep_tree(const Sweep *sweep, integer root, integer threads, number *room)
{
    Link link = {.batch = root};
    Task task = {.sweep = sweep, .link = &link, .threads = threads, .room = room};
    pass_up(&task);
    if (task.loaded) hand_down(&task);
}
