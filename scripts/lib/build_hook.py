"""Hatch's hook that compiles the kernels. Without a compiler, the package is built without them."""

import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNELS = "slabmpi/kernels"


class Hook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sources, self._scratch = Path(self.root, KERNELS), Path(tempfile.mkdtemp())
        build = runpy.run_path(str(sources / "build.py"))["build"]
        try:
            libraries = build(sources if version == "editable" else self._scratch)
        except OSError as error:
            self.app.display_warning(f"the kernels were not built: {error}")
            return
        if version != "editable":
            build_data["force_include"] |= {str(one): f"{KERNELS}/{one.name}" for one in libraries}
            build_data |= {"pure_python": False, "infer_tag": True}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self._scratch)
