"""The benchmarks' matrices, as the plain CSR that a user would pass."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from ellipgpu.problems import Problem


def stencil(side: int, dimensions: int, *, corners: bool = False) -> Problem:
    """Diffusion on a grid, zero outside it, with a random conductance on every edge.

    That is 5 points in 2-D and 7 in 3-D, or 9 and 27 with `corners`.
    """
    rng, n = np.random.default_rng(0), side**dimensions
    coordinates = np.indices((side,) * dimensions).reshape(dimensions, n)
    bands = {0: np.zeros(n)}
    for step in itertools.product((-1, 0, 1), repeat=dimensions):
        offset = sum(s * side**k for k, s in enumerate(reversed(step)))
        if offset <= 0 or not (corners or np.count_nonzero(step) == 1):
            continue
        target = coordinates + np.array(step)[:, None]
        inside = np.all((target >= 0) & (target < side), axis=0)[:-offset]
        weights = rng.uniform(0.5, 1.5, n + offset)
        bands[0] += weights[offset:] + weights[:n]
        bands[offset] = bands[-offset] = np.where(inside, -weights[offset:n], 0)
    A = scipy.sparse.diags_array(list(bands.values()), offsets=list(bands), format="csr")
    return Problem(A, rng.standard_normal(n))


def finite_elements(refinements: int) -> Problem:
    """P1 elements on a disc, with a random conductivity per triangle, in the mesher's order."""
    import skfem
    from skfem.helpers import dot, grad

    rng = np.random.default_rng(0)
    basis = skfem.Basis(skfem.MeshTri.init_circle(refinements), skfem.ElementTriP1(), intorder=1)
    conductivity = rng.uniform(0.5, 1.5, (basis.mesh.nelements, 1))
    form = skfem.BilinearForm(lambda u, v, _: conductivity * dot(grad(u), grad(v)))
    A: Any = skfem.condense(form.assemble(basis), D=basis.get_dofs(), expand=False)
    return Problem(scipy.sparse.csr_array(A), rng.standard_normal(A.shape[0]))


def kernel_matrix(n: int) -> Problem:
    """A dense covariance matrix: an exponential kernel on random points of a cube, plus noise."""
    from scipy.spatial.distance import cdist

    rng = np.random.default_rng(0)
    points = rng.random((n, 3))
    A = np.exp(-5 * cdist(points, points))
    A[np.diag_indices(n)] += 1
    return Problem(A, rng.standard_normal(n))
