"""Solutions and their files, checkpoints, reports and pictures."""

from slabmpi.io.aside import check_writable
from slabmpi.io.reader import read
from slabmpi.io.solution import Solution
from slabmpi.io.writer import SolutionWriter

__all__ = ["Solution", "SolutionWriter", "check_writable", "read"]
