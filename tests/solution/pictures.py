"""Reading a figure as a person would: by its colours."""

import numpy as np


def colour(figure, panel, point):
    """The red, green, blue and alpha, from 0 to 1, at a place in a panel."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    if not isinstance(figure.canvas, FigureCanvasAgg):
        FigureCanvasAgg(figure).draw()
    column, row = figure.axes[panel].transData.transform(point).astype(int)
    return np.asarray(figure.canvas.buffer_rgba())[::-1][row, column] / 255


def shown(figure, panel, point):
    """The value that the panel's colour bar gives for this place; None if it is blank."""
    pixel = colour(figure, panel, point)
    if (pixel == 1).all():
        return None
    bar = next(axes for axes in figure.axes[panel:] if axes.get_label() == "<colorbar>")
    scale = bar.collections[-1].get_cmap()(np.linspace(0, 1, 256))
    spaced = np.geomspace if bar.get_yscale() == "log" else np.linspace
    return spaced(*bar.get_ylim(), 256)[np.abs(scale - pixel).sum(axis=1).argmin()]
