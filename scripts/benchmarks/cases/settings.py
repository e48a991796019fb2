"""The peers' settings: the fastest of those tried on smaller versions of the same problems."""

# The only nested-dissection ordering in Debian's MUMPS, which takes it when asked for METIS or
# SCOTCH too.
PORD = 4


def _mumps(kind: str, **controls: int) -> dict[str, object]:
    options = {f"mat_mumps_{name}": value for name, value in controls.items()}
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": "mumps", **options}


MUMPS_LDLT = _mumps("cholesky", icntl_7=PORD)
MUMPS_LDLT_ON_DISK = _mumps("cholesky", icntl_7=PORD, icntl_22=1)
MUMPS_LU = _mumps("lu", icntl_7=PORD)


def mumps_on_slab(columns: int) -> dict[str, object]:
    """It sweeps over all columns at once."""
    return _mumps("lu", icntl_7=PORD, icntl_27=columns)


# The matrix comes in geometric nested-dissection order, which little pivoting preserves.
SUPERLU = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0.001, "options": {"SymmetricMode": True}}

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
