"""An MPI slab solver for scalar elliptic PDEs."""
