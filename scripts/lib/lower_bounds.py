"""Print the lower bounds of a pyproject.toml as exact versions, for pip's constraints."""

import re
import sys
import tomllib

# MPI and PETSc come by set-up's route, and the linters run none of our code.
LEFT_OUT = ("petsc", "dev")

with open(sys.argv[1], "rb") as file:
    project = tomllib.load(file)["project"]
requirements = list(project["dependencies"])
for extra, more in project["optional-dependencies"].items():
    if extra not in LEFT_OUT:
        requirements += more
for requirement in requirements:
    if bound := re.match(r"([\w.-]+)\s*>=\s*([\w.]+)", requirement):
        print(*bound.groups(), sep="==")
    elif not requirement.startswith(project["name"] + "["):
        sys.exit(f"'{requirement}' has no lower bound; write it as NAME>=VERSION.")
