"""The XDMF file that tells ParaView what a solution file holds."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from slabmpi.io.atomic import FilePath

Snapshot = tuple[float | None, dict[str, str]]  # a time, and the dataset behind each name


def xdmf_path(path: FilePath) -> Path:
    """FILE.xdmf for FILE.h5. Other endings stay, or run.1 and run.2 would share one."""
    path = Path(path)
    stem = path.stem if path.suffix.lower() in (".h5", ".hdf5") else path.name
    return path.parent / f"{stem}.xdmf"


def describe(
    filename: str, shape: Sequence[int], points: str | None, snapshots: Sequence[Snapshot]
) -> bytes:
    """The XML for a grid of `shape` nodes: rectilinear, or with the dataset `points`."""
    # VTK lays a two-dimensional grid in the y-z plane, so ours is one layer of a solid one.
    sizes = [*shape, 1][:3][::-1]

    def item(parent: Element, dataset: str | None, dimensions: Sequence[int]) -> None:
        SubElement(
            parent,
            "DataItem",
            Dimensions=_words(dimensions),
            NumberType="Float",
            Precision="8",
            Format="HDF" if dataset else "XML",
        ).text = f"./{filename}:{dataset}" if dataset else "0"

    root = Element("Xdmf", Version="2.0")
    parent = SubElement(root, "Domain")
    if snapshots[0][0] is not None:
        parent = SubElement(
            parent, "Grid", Name="series", GridType="Collection", CollectionType="Temporal"
        )
    for time, fields in snapshots:
        grid = SubElement(parent, "Grid", Name="solution", GridType="Uniform")
        if time is not None:
            SubElement(grid, "Time", Value=repr(float(time)))
        kind = "3DSMesh" if points else "3DRectMesh"
        SubElement(grid, "Topology", TopologyType=kind, Dimensions=_words(sizes))
        geometry = SubElement(grid, "Geometry", GeometryType="XYZ" if points else "VXVYVZ")
        if points:
            item(geometry, points, [*sizes, 3])
        else:
            for number, name in enumerate("xyz"):
                item(geometry, f"/{name}" if number < len(shape) else None, [sizes[2 - number]])
        for name, dataset in fields.items():
            field = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            item(field, dataset, sizes)
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _words(numbers: Sequence[int]) -> str:
    return " ".join(map(str, numbers))
