"""HDF5 files and groups without the time of day, so that the same values give the same bytes.

Older releases of h5py stamp both, and only their low-level calls can be told not to.
"""

from typing import Any


def create_file(stream: Any) -> None:
    """Write an empty file of format 1.10 to a Python file."""
    from h5py import h5f, h5fd, h5p

    creation, access = h5p.create(h5p.FILE_CREATE), h5p.create(h5p.FILE_ACCESS)
    creation.set_obj_track_times(False)
    access.set_libver_bounds(h5f.LIBVER_V110, h5f.LIBVER_V110)
    access.set_fileobj_driver(h5fd.fileobj_driver, stream)
    h5f.create(repr(stream).encode("ascii", "replace"), h5f.ACC_TRUNC, creation, access).close()


def require_parents(file: Any, name: str) -> None:
    """Make the groups that a dataset of this name lies in."""
    from h5py import h5g, h5p

    creation = h5p.create(h5p.GROUP_CREATE)
    creation.set_obj_track_times(False)
    group = file
    for part in name.strip("/").split("/")[:-1]:
        if part not in group:
            h5g.create(group.id, part.encode(), gcpl=creation)
        group = group[part]
