/* MUMPS in single precision with block low-rank fronts, for one symmetric matrix on rank 0.
 * Both functions are collective. Indices count from 1. */
#include <smumps_c.h>

static SMUMPS_STRUC_C state;

static int run(int job) {
    state.job = job;
    smumps_c(&state);
    return state.infog[0];
}

int factorize(int size, int count, int *rows, int *columns, float *values, int *places, float error) {
    state.sym = 2;
    state.par = 1;
    state.comm_fortran = -987654; /* all ranks */
    run(-1);
    state.icntl[3] = 0;  /* no messages */
    state.icntl[5] = 0;  /* no matching, */
    state.icntl[11] = 1; /* and no compression of the graph, which would set the order aside */
    state.icntl[6] = 1;  /* the order is given */
    state.icntl[34] = 2; /* the factors are compressed, */
    state.icntl[35] = 1; /* before their solves */
    state.cntl[0] = 0;   /* no pivoting: GMRES checks the result */
    state.cntl[6] = error;
    state.n = size;
    state.nnz = count;
    state.irn = rows;
    state.jcn = columns;
    state.a = values;
    state.perm_in = places;
    return run(4);
}

int solve(float *load) {
    state.rhs = load;
    return run(3);
}
