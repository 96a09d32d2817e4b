"""What the kinds of problem are made from."""

from typing import Any

import numpy as np
import scipy.ndimage
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import laplacian

Random = np.random.Generator


def grid(scale: float, *sides: int) -> tuple[int, ...]:
    return tuple(max(2, int(side * scale ** (1 / len(sides)))) for side in sides)


def smooth_noise(rng: Random, shape: tuple[int, ...], correlation: Any) -> np.ndarray:
    noise = scipy.ndimage.gaussian_filter(rng.normal(size=shape), correlation)
    return noise / np.std(noise)


def graph(tails: Any, heads: Any, weights: Any, grounding: Any) -> csr_array:
    """A weighted graph's Laplacian, plus each node's conductance to the ground."""
    edges = coo_array((weights, (tails, heads)), shape=(len(grounding),) * 2).tocsr()
    return laplacian(edges + edges.T) + diags_array(grounding, dtype=float)


def photograph() -> np.ndarray:
    """Matplotlib's portrait of Grace Hopper: 600 × 512 colours, from 0 to 1."""
    from matplotlib import cbook
    from matplotlib.image import imread

    with cbook.get_sample_data("grace_hopper.jpg") as file:
        return imread(file) / 255
