"""MATLAB's files: up to version 7 by SciPy, and 7.3 as HDF5. The axes are as MATLAB has them."""

from dataclasses import replace
from typing import Any

import numpy as np

from slabmpi.errors import InputError
from slabmpi.problem.readers import matlab_elements as elements
from slabmpi.problem.readers.common import (
    Box,
    Part,
    Request,
    Samples,
    check_numbers,
    check_whole,
    chosen,
    held,
)

ITEM_BYTES = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{8 * size}": size for sign in ("", "u") for size in (1, 2, 4, 8)
}


def read(request: Request) -> Samples:
    import h5py

    name = request.entry.get("dataset", "").replace("/", ".").strip(".")
    if h5py.is_hdf5(request.path):
        return _read_hdf5(request, name)
    with request.path.open("rb") as file:
        header = file.read(elements.HEADER_BYTES)
    if header.startswith(b"MATLAB 7.3"):
        raise ValueError("its HDF5 part is damaged")
    if header and b"\0" not in header and not header.startswith(b"MATLAB"):
        raise InputError("it is text, as from Octave's plain save or from -ascii; save it with -v7")
    is_framed = 0 not in header[:4]  # version 4 begins with a small number
    return _read_classic(
        request, name, elements.BYTE_ORDERS.get(header[-2:]) if is_framed else None
    )


def _read_classic(request: Request, name: str, order: str | None) -> Samples:
    from scipy.io import loadmat, whosmat

    places = elements.variables(request.path, order) if order else []
    listed = whosmat(request.path)
    found = {key: (shape, kind) for key, shape, kind in listed}
    top, *fields = name.split(".")
    if not (fields and top in found):
        shapes = {key: shape for key, (shape, kind) in found.items() if kind in ITEM_BYTES}
        for key, (_, kind) in found.items():
            if kind not in ITEM_BYTES and (key == name or not shapes):
                raise _not_numbers(key, kind)
        top = chosen(name, shapes)
        check_whole(shapes[top], ITEM_BYTES[found[top][1]], elements.SAVE_IN_PARTS)
    source: Any = request.path
    if order:
        place = places[[key for key, _, _ in listed].index(top)]
        source = elements.one_variable(request.path, order, *place)
    values = loadmat(source, variable_names=[top])[top]
    for field in fields:
        if values.size != 1 or field not in (values.dtype.names or ()):
            known = ", ".join(values.dtype.names or ["none"])
            raise InputError(f"there is no dataset {name}; the fields there are {known}")
        values = values[field].item()
    if not isinstance(values, np.ndarray):
        raise _not_numbers(name or top, "sparse")
    check_numbers(values.dtype)
    return held(values)


def _not_numbers(name: str, kind: str) -> InputError:
    remedies = {
        "struct": f'name its field, as in dataset = "{name}.speed"',
        "sparse": f"save full({name})",
    }
    remedy = remedies.get(kind, "save a plain array of numbers")
    return InputError(f"its variable {name} is of the class {kind}; {remedy}")


def _read_hdf5(request: Request, name: str) -> Samples:
    from slabmpi.problem.readers import hdf5
    from slabmpi.problem.readers.hdf5_storage import open_file

    with open_file(request.path) as file:
        found = {key.replace("/", "."): item for key, item in hdf5.datasets(file).items()}
        shapes = {key: item.shape for key, item in found.items() if _is_numeric(key, item)}
        dataset = found[chosen(name, shapes)]
        samples = hdf5.stored(request.path, dataset.name, dataset)
    # MATLAB writes its columns as HDF5's rows.
    stored = samples.transposed(range(len(samples.shape))[::-1])
    if stored.dtype.names != ("real", "imag"):
        return stored

    def read(box: Box) -> Part:
        pairs, gaps = stored.read(box)
        return Part(pairs["real"] + 1j * pairs["imag"], gaps)

    return replace(stored, dtype=np.dtype(complex), read=read)


def _is_numeric(name: str, dataset: Any) -> bool:
    kind = dataset.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    return kind in ITEM_BYTES and name[0] != "#" and "MATLAB_empty" not in dataset.attrs
