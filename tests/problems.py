"""Problems with answers that the solver did not produce."""

import numpy as np

import slabmpi

FACES = ["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"]
PAPER = {"coarse": "none", "refine": False, "operator": "matrix-free"}
ANISOTROPY = np.array([[2.0, 0.5, -0.3], [0.2, 1.0, 0.4], [-0.3, 0.1, 1.5]])


def solve(**sections):
    with slabmpi.Solver(slabmpi.Problem(**sections)) as solver:
        return solver.solve()


def solve_example(name, *settings):
    with slabmpi.Solver(slabmpi.load(name, settings)) as solver:
        return solver.solve()


def error(solution):
    return solution.report["error"]["relative_l2"]


class Wave:
    """u = exp(p·x), or its real part, for the diffusion g(x) A with g = 2 + sin(q·x) / 2."""

    def __init__(self, dimension, tensor=False, convection=True, reaction=1.0, periodic=()):
        self.dimension, self.reaction = dimension, reaction
        self.p = np.array([0.4 + 1.5j, -0.5 + 2j, 0.3 - 1j])[:dimension]
        self.q = np.array([1.0, 2.0, -1.0])[:dimension]
        self.periodic = periodic
        self.bounds = [[-0.25, 1.25], [0, 1], [0.5, 1.25]][:dimension]
        for axis in periodic:
            self.q[axis] = 2 * np.pi / np.ptp(self.bounds[axis])
            self.p[axis] = 1j * self.q[axis]
        self.tensor, self.convection = tensor, convection
        self.matrix = ANISOTROPY[:dimension, :dimension] if tensor else np.eye(dimension)
        self.part = np.asarray if np.iscomplexobj(reaction) else np.real

    def _wave(self, x):
        return np.exp(sum(p * along for p, along in zip(self.p, x, strict=True)))

    def _phase(self, x):
        return sum(q * along for q, along in zip(self.q, x, strict=True))

    def g(self, *x):
        return 2 + np.sin(self._phase(x)) / 2

    def u(self, *x):
        return self.part(self._wave(x))

    def velocity(self, axis):
        return lambda *x: (axis + 1) * np.cos(self._phase(x))

    def source(self, *x):
        along = self.matrix @ self.p
        factor = self.reaction - self.g(*x) * (self.p @ along)
        factor -= np.cos(self._phase(x)) / 2 * (self.q @ along)
        if self.convection:
            factor += sum(self.velocity(axis)(*x) * p for axis, p in enumerate(self.p))
        return self.part(factor * self._wave(x))

    def flux(self, face):
        axis, side = divmod(FACES.index(face), 2)
        outward = (2 * side - 1) * (self.matrix @ self.p)[axis]
        return lambda *x: self.part(outward * self.g(*x) * self._wave(x))

    def condition(self, face, kind):
        if kind != "robin" and kind != "partly":
            return {kind: self.u if kind == "dirichlet" else self.flux(face)}
        along = (FACES.index(face) // 2 + 1) % self.dimension

        def alpha(*x):
            return 1 + np.cos(self._phase(x)) ** 2

        def beta(*x):
            return np.where(x[along] < 0.61, 0.0, 1.0) if kind == "partly" else 3 - self.g(*x)

        def value(*x):
            return alpha(*x) * self.u(*x) + beta(*x) * self.flux(face)(*x)

        return {"robin": {"alpha": alpha, "beta": beta, "value": value}}

    def sections(self, cells, order=2, slabs="auto", kinds=None, **solver):
        """Order 2 means finite differences. `kinds` are those of the faces that are not fixed."""
        diffusion = self.g
        if self.tensor:
            diffusion = [[lambda *x, a=a: a * self.g(*x) for a in row] for row in self.matrix]
        equation = {"diffusion": diffusion, "reaction": self.reaction}
        if self.convection:
            equation["convection"] = [self.velocity(axis) for axis in range(self.dimension)]
        faces = [
            f for i, f in enumerate(FACES[: 2 * self.dimension]) if i // 2 not in self.periodic
        ]
        return {
            "domain": {"bounds": self.bounds, "periodic": ["xyz"[axis] for axis in self.periodic]},
            "equation": equation | {"source": self.source, "exact": self.u},
            "boundary": {f: self.condition(f, (kinds or {}).get(f, "dirichlet")) for f in faces},
            "discretization": grid(cells, order, slabs),
            "solver": {"tolerance": 1e-12} | solver,
        }


def grid(cells, order=2, slabs="auto", method="hps"):
    chosen = {"method": "fd"} if order == 2 else {"method": method, "order": order}
    return chosen | {"cells": list(cells), "slabs": slabs}


def mixed(cells, order, slabs="auto"):
    return grid(cells, order, slabs, "mixed")


def unit_box(dimension):
    return {"bounds": [[0, 1]] * dimension}


def warnings(solution):
    return " ".join(solution.report["warnings"])


def order_of_convergence(sections_for, cells, norm="max"):
    """Of finite differences, from these cells to twice as many."""
    solutions = (solve(**sections_for([n * k for n in cells])) for k in (1, 2))
    coarse, fine = (solution.report["error"][norm] for solution in solutions)
    return np.log2(coarse / fine)
