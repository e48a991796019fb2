"""Load MPI and PETSc, and list the files that this took in the file named by the argument.

Neither library is started: a login node may forbid that.
"""

import os
import sys

import mpi4py
import petsc4py.lib

mpi4py.rc.initialize = False

from mpi4py import MPI  # noqa: E402

files = sys.executable, MPI.__file__, petsc4py.lib.ImportPETSc().__file__
with open(sys.argv[1], "w") as record:
    print(sys.executable, *map(os.path.realpath, files), sep="\n", file=record)
