"""A seismic model, and its waves at 4 Hz from a shot at (4010, 130) under a free surface."""

import numpy as np

# From an independent program, refined until the digits held.
RECEIVERS = {
    (1000, 130): 0.04487 - 0.13613j,
    (2500, 130): -0.12652 - 0.09689j,
    (5500, 130): -0.14726 + 0.02491j,
    (7000, 130): -0.12725 - 0.04132j,
    (8500, 130): 0.11147 - 0.12227j,
    (4600, 2000): -0.01662 + 0.06887j,
}


def faulted() -> np.ndarray:
    """A folded, faulted and finely layered wave speed, on a grid of 20 m."""
    random = np.random.RandomState(1)  # its stream never changes
    x, z = np.meshgrid(np.linspace(0, 9200, 461), np.linspace(0, 3000, 151), indexing="ij")
    age = z + 0.12 * z * np.sin(x / 900 + random.uniform(0, 6)) - 0.03 * x
    for position in random.uniform(2000, 7000, 3):
        age += random.uniform(100, 300) * (x + 0.6 * z > position)
    tops = np.cumsum(random.uniform(25, 120, 100)) - 600
    speeds = np.clip(1600 + 0.7 * tops + random.normal(0, 350, 100), 1500, 5000)
    return np.where(z < 200, 1500, speeds[np.searchsorted(tops, age)]).astype(np.float32)
