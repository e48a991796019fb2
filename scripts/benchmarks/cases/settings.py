"""The peers' settings: the fastest of those tried on smaller versions of the same problems."""

SCOTCH, PORD = 3, 4  # orderings


def _mumps(kind: str, **controls: int) -> dict[str, object]:
    options = {f"mat_mumps_{name}": value for name, value in controls.items()}
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": "mumps", **options}


MUMPS_LDLT = _mumps("cholesky", icntl_7=SCOTCH)


def mumps_on_slab(columns: int) -> dict[str, object]:
    return _mumps("lu", icntl_7=SCOTCH, icntl_27=columns)


def mumps_on_cells(block: int) -> dict[str, object]:
    """It orders whole faces of `block` unknowns, which shortens its analysis."""
    return _mumps("lu", icntl_7=SCOTCH, icntl_15=-block)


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
}
