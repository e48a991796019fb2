"""The peers' settings: the fastest of those tried on smaller versions of the same problems."""

# The only nested-dissection ordering in Debian's MUMPS, which takes it when asked for METIS or
# SCOTCH too.
PORD = 4


def mumps_on_slab(columns: int) -> dict[str, object]:
    """It sweeps over all columns at once."""
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return options | {"mat_mumps_icntl_7": PORD, "mat_mumps_icntl_27": columns}


BOOMERAMG = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-8,
    "ksp_norm_type": "unpreconditioned",
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_P_max": 4,
    # One sweep each way keeps the cycle symmetric, at half the default's work.
    "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
    "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
}
