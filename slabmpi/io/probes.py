"""The values at a problem's probes, for every source or snapshot, as a table or an array."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slabmpi.arrays import Array
from slabmpi.errors import InputError
from slabmpi.io.atomic import AtomicFile, FilePath
from slabmpi.problem import Problem
from slabmpi.problem.points import PHYSICAL


def check_probes_file(path: FilePath, problem: Problem) -> None:
    if Path(path).suffix.lower() not in (".csv", ".npy"):
        raise InputError(f"cannot write the probes to '{path}'; end its name in .csv or .npy")
    if not len(problem.probes):
        raise InputError(f"there are no probes to write to '{path}'; list some in output.probes")


def write_probes(path: FilePath, problem: Problem, values: Array, times: Sequence[float]) -> None:
    """`values` are (sources or times, probes); `times` is empty for a steady problem."""
    with AtomicFile(path) as file:
        if Path(path).suffix.lower() == ".npy":
            np.save(buffer := io.BytesIO(), values)
            file.write(buffer.getbuffer())
        else:
            parts = {"real": np.real, "imaginary": np.imag}
            parts = parts if np.iscomplexobj(values) else {"u": np.real}
            names = ["t" if times else "source", *PHYSICAL[: problem.dimension], *parts]
            file.write(f"{','.join(names)}\n".encode())
            for label, row in zip(times or range(len(values)), values):
                table = np.column_stack([problem.probes, *(part(row) for part in parts.values())])
                lines = (",".join(map(repr, [label, *line])) + "\n" for line in table.tolist())
                file.write("".join(lines).encode())
        file.commit()
