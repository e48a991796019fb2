"""Measuring what the policy is to judge, before the set-up and after it. All is collective."""

from dataclasses import replace
from itertools import product

import numpy as np

from slabmpi.discretization.grid import Grid
from slabmpi.discretization.layers import layers_of
from slabmpi.discretization.placement import exact_at
from slabmpi.discretization.units import check_wavelength
from slabmpi.factorization import Factorization
from slabmpi.interface.iteration import Iteration
from slabmpi.interface.local_solves import LocalSolves
from slabmpi.interface.slabs import Load, Slabs
from slabmpi.io.report import counted
from slabmpi.linalg.dense import gaussian
from slabmpi.policy import rules
from slabmpi.policy.findings import Defect, Diagnosis, Failure

PROBES = 2  # real random loads; that both miss a mode is too unlikely to matter


def check_input(slabs: Slabs) -> None:
    """Warn of a grid that is too coarse, and raise InputError for a bad exact solution."""
    run, problem = slabs.run, slabs.problem
    with run.team.together(), run.timer("discretize"):
        for column, index in product(range(len(problem.equation.exact or ())), slabs.kept):
            mesh = np.ix_(*slabs.singles[index].scheme.nodes)
            exact_at(problem, column, mesh, problem.time.end if problem.time else 0.0)
    run.warn(*check_wavelength(problem, slabs.survey))
    run.warn(*slabs.survey.warnings(Grid.of(problem)), *layers_of(problem).warnings)


def warn_of_idle_ranks(slabs: Slabs) -> None:
    ranks, busy = slabs.run.team.size, slabs.chain.busy
    if (idle := ranks - busy) > 0:
        slabs.run.warn(
            f"{idle} of the {ranks} ranks {'is' if idle == 1 else 'are'} idle: "
            f"{counted(slabs.partition.slabs, 'slab')} can occupy only {busy}. "
            "Raise discretization.slabs, or use fewer ranks"
        )


def probe(factorization: Factorization) -> Factorization | Defect:
    """Complete the diagnosis with the norm of S⁻¹, and with what may explain a large one."""
    slabs, strategy, factors = factorization.slabs, factorization.strategy, factorization.factors
    team, waves, found = slabs.run.team, slabs.survey.indefinite, factorization.diagnosis
    refined = slabs.settings.refine and slabs.problem.time is None
    if not slabs.coupled:
        found = found._replace(amplification=team.max(max([1.0, *factors.gains.values()])))
    elif strategy.probes and (waves or strategy.differences or refined):
        with slabs.run.timer("solve"):
            if isinstance(measured := _with_amplification(factorization), Defect):
                return measured
        found = measured
    if waves and not slabs.partition.open and rules.is_ill_conditioned(found, strategy):
        with team.together():
            own = factors.worst_single()
        gain, width = max(team.gather(own))
        found = found._replace(single_gain=gain, single_width=width)
    return replace(factorization, diagnosis=found._replace(probed=True))


def _with_amplification(found: Factorization) -> Diagnosis | Defect:
    """Solve roughly for a random load, from which no resonance can hide."""
    operators, strategy, slabs = found.operators, found.strategy, found.slabs
    columns = PROBES * 8 // slabs.work_type.itemsize  # a complex one holds two
    noise = slabs.zero_traces(columns)
    for row, interface in zip(noise, slabs.chain.owned):
        random = np.random.default_rng([slabs.settings.seed, interface, 2])
        row.view(float)[:] = gaussian(random, (len(row), PROBES), np.dtype(float))
    noise *= (columns / PROBES) ** 0.5
    # K leaves the noise's weight, about one, on any mode that S nearly annihilates.
    load = noise - operators.system.apply(noise)
    solves = LocalSolves(slabs, Load(slabs.zero_data(columns), np.zeros(columns, bool)))

    def true_residual(traces: np.ndarray, accuracy: float) -> np.ndarray:
        return load + solves.residual(found.factors, traces, accuracy)

    for residual_of in (None, true_residual)[: 1 + slabs.settings.refine]:
        size, result = Iteration(operators, slabs).probe(load, residual_of)
        if defect := rules.judge_iteration(result, strategy, 0.0):
            return defect
        size = max(size, 1.0) if result.failure in (None, Failure.EXHAUSTED) else np.inf
        if defect := rules.judge_probe(
            size, operators.system.error, operators.is_inexact, strategy
        ):
            return defect
        if not rules.is_masked(size, operators.system.error):
            break
    return found.diagnosis._replace(
        amplification=size, cut_short=result.failure is Failure.EXHAUSTED
    )
