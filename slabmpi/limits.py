"""The thresholds by which a run is planned, judged and repaired, each with its reason.

A piece's *growth* is the largest response of its inside to values of one on its surface, and a
slab's *gain* that to a random source k²v: both are about the reciprocal of the relative distance
from a resonance. The *amplification* is the norm of S⁻¹.
"""

from typing import NamedTuple


class Limits(NamedTuple):
    repairs: int = 16  # of one solver; a medium that still resonates will go on doing so

    # Resonances. Growth costs its logarithm in digits, and beyond these a piece is resonant.
    cell_growth: float = 1e6
    slab_gain: float = 5e5
    rise_per_piece: float = 300  # the limits rise with the cells or modes: some are close by chance
    highest_growth: float = 1e8  # where that rise ends, to leave half of the digits
    near_resonance: float = 0.05  # of a slab's limit; if all are this close, the whole may be too
    cell_shift: float = 3e-5  # of k²: frees a resonant cell, and is quick to correct for
    slowest_contraction: float = 0.6  # of that correction; a slower one shows a global resonance
    stagnation: float = 0.8  # the same, as one step of it sees it

    # Patches. Nothing corrects their rounding errors, and they hide what is nearly singular.
    patch_rounding: float = 1e-13  # the error that one leaves, for each unit of its growth
    patch_growth: float = 100  # hence far below the limit for a cell
    patch_tolerance: float = 1e-11  # the product of the two; a tighter tolerance rules them out
    patch_local_rounding: float = 1e-8  # so does a slab that has lost half of its digits

    # Conditioning.
    high_contrast: float = 1e3  # from here on the terms of a row cancel in a good conductor
    forward_error: float = 1e-3  # the most that an amplified error may come to unremarked
    ill_conditioned: float = 3e4  # an amplification that no benign problem on few slabs has
    ill_per_slab_squared: float = 100  # a harmless amplification grows with the slabs squared
    ill_per_mode: float = 30  # and a gain with the modes, one of which is that close by chance
    explained_by_slab: float = 30  # times a single slab's gain: the cuts' fault, not the problem's
    singular: float = 1e12  # an amplification that leaves no digit to be trusted
    noted_rounding: float = 1e-5  # of a local solve, which no correction removes: worth a warning
    singular_rounding: float = 1e-2  # so much of it shows a numerical null space
    error_bound: float = 0.1  # of the traces; a solution that may be this wrong is refused
    probe_residual: float = 0.03  # enough to find the amplification's order of magnitude
    unseen_error: float = 5e-9  # what rounding may have left in an operator that counts as exact
    masking: float = 0.5  # amplification times that error; from here on the probe measures only it

    # The iteration.
    stall_iterations: int = 25  # a good coarse space needs far fewer
    open_stall_iterations: int = 60  # of sweeps; a coarse space would have been cheaper
    enlargements: int = 3  # each doubles the coarse space
    longest_pass: int = 4000  # of GMRES, if the memory allows; a rank's matrices go by its square
    poor_contraction: float = 0.03  # of a pass; a more accurate operator is then cheaper
    no_contraction: float = 0.5  # rounding has taken over
    local_accuracy: float = 1e-11  # what local solves can be trusted to, relative to the solution
    local_share: float = 0.02  # of the residual that is aimed at, which their errors may take
    first_local_share: float = 1e-3  # of the tolerance, for f̂, if a further pass would be dear
    error_allowance: float = 1e3  # the factor by which the error may exceed the tolerance,
    strict_allowance: float = 30  # and that where S is ill conditioned but the problem benign
    underflow: float = 1e-290  # a lesser load, as in the tail of a pulse, has no digits to spare
    rough_tolerance: float = 0.01  # of a solve whose result is only an estimate of an error
    columns: int = 32  # right-hand sides solved as one block; more gain little, and cost memory

    # The blocks.
    negligible_error: float = 1e-9  # of the local solves, beside any tolerance that needs blocks
    compressed_enough: float = 1e-6  # rougher blocks serve only in the preconditioner
    faithful: float = 0.1  # still rougher ones must not meet what the coarse solve amplifies
    accurate_blocks: float = 1e-11  # withstand a near resonance without an exact operator
    open_block_error: float = 1e-3  # of open slabs; finer ones would outgrow the dropped factors
    whole_interface: float = 0.6  # a share of its modes that costs more to find than all of them

    # The coarse space in 3D. What its modes miss shifts the waves' phase, and so the resonances.
    short_domain: float = 25  # radians along the first axis; in a longer one the shifts add up
    little_mixing: float = 3  # a wider range of the squared radians across a slab mixes plain waves
    ample_decay: float = 1.5  # of the wavenumber; modes that decay faster shift nothing
    least_threshold: float = 0.01  # of the singular values; lower ones save hardly an iteration
    heavy_coarse: float = 0.2  # of the factors' entries; beyond it the short waves may be uncoupled
    mild_contrast: float = 5  # at most, for that; jumps of 10 take three times the iterations
    thin_slab: float = 1 / 12  # of an interface's side; short waves cross only thinner slabs,
    thin_radians: float = 0.9  # which also span fewer radians than this

    # The data.
    incompatible: float = 2e-3  # of a singular problem's; smooth data miss by less on any grid
    nearly_compatible: float = 1e-6  # a mismatch that is not worth a warning
    blow_up: float = 10  # by which a solution may outgrow what its data can account for
    save_seconds: float = 60  # of time stepping that a killed job may lose

    # The plan. Its estimate of the memory may be a quarter off.
    comfortable_memory: float = 0.8  # so keep the factors only with room to spare,
    hopeless_memory: float = 1.25  # and refuse a run only when there is no doubt
    after_release: float = 0.9  # of the memory, for a second solve once the old factors are gone
    removed_work: float = 0.3  # of a live cell's time: vectors and matrices still span a hole
    patience: float = 1.03  # a run may take this much longer than the fastest if that saves memory
    fewest_slabs: int = 4  # with fewer, a double slab is nearly the whole domain
    noticeable_seconds: float = 0.08  # what halves must save; the cost model cannot tell less
    thin_overhead: float = 1.25  # of thin slabs beside halves, in calls that the model leaves out
    thinnest_open_slab: int = 2  # cells; any thinner, and the traces outgrow the factors
    least_leak: float = 0.25  # of a wave on each crossing; with less, it echoes too long for sweeps
    sure_leak: float = 0.75  # with more, no mode is sharp enough to hide from the iteration
    threads_from_entries: float = 1e6  # of a slab's factors; Python's lock would hold up less
    least_rank: int = 14  # of rough blocks; smaller leaves are too small for BLAS
    single_from_flops: float = 3e8  # a shorter factorization does not repay the corrections
    single_up_to_radians: float = 3.3  # a double slab over half a wave thick has resonant parts


LIMITS = Limits()
