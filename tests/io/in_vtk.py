"""Read an XDMF file with VTK, and pickle what it finds: `in_vtk.py XDMF PICKLE [TIME...]`.

This is a process of its own, like a viewer: VTK's wheel cannot parse XML once conda's MPI and
PETSc have been loaded.
"""

import pickle
import sys

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader


def volume(grid):
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    return vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume")).sum()


def read(path, time):
    reader = vtkXdmfReader()
    reader.SetFileName(path)
    reader.Update() if time is None else reader.UpdateTimeStep(float(time))
    grid = reader.GetOutputDataObject(0)
    points = np.array([grid.GetPoint(index) for index in range(grid.GetNumberOfPoints())])
    data = grid.GetPointData()
    names = map(data.GetArrayName, range(data.GetNumberOfArrays()))
    arrays = {name: vtk_to_numpy(data.GetArray(name)).copy() for name in names}
    return points.T, arrays, volume(grid)


if __name__ == "__main__":
    path, output, *times = sys.argv[1:]
    with open(output, "wb") as file:
        pickle.dump([read(path, time) for time in times or [None]], file)
