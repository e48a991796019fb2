"""Making and saving figures. They need matplotlib, which is imported only then."""

import importlib
import io
from pathlib import Path
from typing import Any

from slabmpi.errors import InputError
from slabmpi.io.atomic import AtomicFile, FilePath

FORMATS = ("png", "pdf", "svg", "jpg")


def matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError:
        raise InputError("drawing needs matplotlib: `pip install 'slabmpi[plot]'`") from None


def new_figure(size: tuple[float, float]) -> Any:
    # Without pyplot no window opens, and no display is needed.
    return matplotlib("figure").Figure(figsize=size, layout="compressed")


def save(figure: Any, path: FilePath) -> None:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"cannot draw '{path}'; end its name in .{', .'.join(FORMATS)}")
    with AtomicFile(path) as file:
        picture = io.BytesIO()
        figure.savefig(picture, format=kind, dpi=150, bbox_inches="tight")
        file.write(picture.getbuffer())
        file.commit()
