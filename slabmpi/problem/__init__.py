"""What to solve: problem files, expressions, fields and maps. Nothing here knows MPI."""

from slabmpi.problem.boundary import EXCLUDED, FACES, Condition, face_names
from slabmpi.problem.domain import Domain
from slabmpi.problem.equation import Equation
from slabmpi.problem.fields import Field
from slabmpi.problem.files import example_names, example_summary, example_text, load
from slabmpi.problem.points import Points
from slabmpi.problem.problem import Problem, restore
from slabmpi.problem.settings import DiscretizationSettings, SolverSettings
from slabmpi.problem.sources import PointSource, Source, parts_of
from slabmpi.problem.time_settings import TimeSettings

__all__ = [
    "EXCLUDED",
    "FACES",
    "Condition",
    "DiscretizationSettings",
    "Domain",
    "Equation",
    "Field",
    "PointSource",
    "Points",
    "Problem",
    "SolverSettings",
    "Source",
    "TimeSettings",
    "example_names",
    "example_summary",
    "example_text",
    "face_names",
    "load",
    "parts_of",
    "restore",
]
