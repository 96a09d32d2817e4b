"""Twelve kinds of system, nearly all diffusion. Each takes a factor on its number of unknowns."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.spatial
from scipy.sparse import coo_array, csr_array, diags_array, kron

import ellipgpu

from .parts import Random, graph, grid, photograph, smooth_noise


def on_faces(values: np.ndarray, weight: Callable[..., Any], grounding: np.ndarray) -> csr_array:
    """Join the cells of a grid across their faces, by `weight(one, other, axis)`."""
    n, bands = values.size, {}
    for axis in range(values.ndim):
        stride = int(np.prod(values.shape[axis + 1 :]))
        across = weight(values, np.roll(values, -1, axis), axis)
        np.moveaxis(across, axis, 0)[-1] = 0
        bands[stride] = across.ravel()[: n - stride]
    upper = diags_array(list(bands.values()), offsets=list(bands), format="csr")
    both = upper + upper.T
    return diags_array(both.sum(axis=1) + grounding.ravel()) - both


def finite_volumes(conductivity: np.ndarray, stretch: tuple[float, ...] = (1, 1, 1)) -> csr_array:
    """Diffusion between two electrodes, at the ends of the first axis."""
    electrodes = np.zeros_like(conductivity)
    electrodes[[0, -1]] = 2 * conductivity[[0, -1]]
    return on_faces(
        conductivity, lambda p, q, axis: 2 * stretch[axis] * p * q / (p + q), electrodes
    )


def laplace_form(mesh: Any, element: Any) -> csr_array:
    import skfem
    from skfem.models.poisson import laplace

    basis = skfem.Basis(mesh, element)
    return skfem.condense(laplace.assemble(basis), D=basis.get_dofs(), expand=False)


def elastic_block(young: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """Unit Q1 elements with Poisson's ratio 0.3, clamped at the start of the first axis."""
    d, lam, mu = young.ndim, 0.3 / (1.3 * 0.4), 1 / 2.6
    corners = np.array(list(itertools.product((0, 1), repeat=d)))
    # moments[a, b, i, j] is the integral of ∂ᵢφₐ·∂ⱼφ_b, by Gauss's two-point rule.
    moments = np.zeros((2**d, 2**d, d, d))
    for point in 0.5 + (corners - 0.5) / 3**0.5:
        factors = np.where(corners, point, 1 - point)
        gradients = (2 * corners - 1) * factors.prod(axis=1, keepdims=True) / factors
        moments += np.einsum("ai,bj->abij", gradients, gradients) / 2**d
    traces = np.einsum("abkk,ij->abij", moments, np.eye(d))
    blocks = lam * moments + mu * (moments.swapaxes(2, 3) + traces)

    shape = tuple(side + 1 for side in young.shape)
    positions, cells = (np.indices(s).reshape(d, -1).T for s in (shape, young.shape))
    nodes = [np.ravel_multi_index((cells + corner).T, shape) for corner in corners]
    A = csr_array((d * len(positions),) * 2)
    for a, b in itertools.product(range(2**d), repeat=2):
        pairs = coo_array((young.ravel(), (nodes[a], nodes[b])), shape=(len(positions),) * 2)
        A += kron(pairs, blocks[a, b], format="csr")
    clamped = np.count_nonzero(positions[:, 0] == 0)
    return A[d * clamped :, d * clamped :], positions[clamped:].astype(float)


def poisson_2d(scale: float, rng: Random) -> csr_array:
    return ellipgpu.problems.poisson_2d(grid(scale, 1000, 1000)[0]).A


def poisson_3d(scale: float, rng: Random) -> csr_array:
    return ellipgpu.problems.poisson_3d(grid(scale, 100, 100, 100)[0]).A


def heat_step(scale: float, rng: Random) -> csr_array:
    """One implicit time step: well conditioned."""
    K = finite_volumes(np.exp(0.3 * smooth_noise(rng, grid(scale, 100, 100, 100), 3)))
    return 2 * K + diags_array(np.ones(K.shape[0]))


def anisotropic(scale: float, rng: Random) -> csr_array:
    return finite_volumes(np.exp(0.3 * smooth_noise(rng, grid(scale, 800, 800), 8)), (0.001, 1))


def porous_3d(scale: float, rng: Random) -> csr_array:
    """Layered rock, whose permeability spans ten orders of magnitude."""
    logarithm = 3 * smooth_noise(rng, grid(scale, 90, 90, 90), (3, 3, 1))
    return finite_volumes(np.exp(logarithm), (1, 1, 10))


def mesh_2d(scale: float, rng: Random) -> csr_array:
    """P1 elements on jittered points, which come in no order."""
    import skfem

    shape = grid(scale, 700, 700)
    points = np.indices(shape).reshape(2, -1).astype(float)
    on_edge = ((points == 0) | (points == shape[0] - 1)).any(axis=0)
    points += rng.uniform(-0.4, 0.4, points.shape) * ~on_edge
    points = np.ascontiguousarray(rng.permutation(points, axis=1))
    triangles = np.ascontiguousarray(scipy.spatial.Delaunay(points.T).simplices.T)
    return laplace_form(skfem.MeshTri(points, triangles), skfem.ElementTriP1())


def tets_p2(scale: float, rng: Random) -> csr_array:
    """Quadratic tetrahedra on a graded cube."""
    import skfem

    axes = [np.linspace(0, 1, side) ** 1.3 for side in grid(scale, 32, 32, 32)]
    return laplace_form(skfem.MeshTet.init_tensor(*axes), skfem.ElementTetP2())


def beam_3d(scale: float, rng: Random) -> tuple[csr_array, np.ndarray]:
    return elastic_block(np.ones(grid(scale, 96, 24, 24)))


def topology(scale: float, rng: Random) -> tuple[csr_array, np.ndarray]:
    """A web of struts in a void 10⁶ times as soft, as late in topology optimisation."""
    struts = abs(smooth_noise(rng, grid(scale, 600, 300), 15)) < 0.6
    return elastic_block(scipy.ndimage.gaussian_filter(1.0 * struts, 1.5) ** 3 + 1e-6)


def image(scale: float, rng: Random) -> csr_array:
    """Segmentation from scattered seeds, with weights that fall across a photograph's edges."""
    grey = scipy.ndimage.zoom(photograph().mean(axis=2), 1.57 * scale**0.5, order=1)
    seeds = rng.random(grey.shape) < 0.001
    seeds[0, 0] = True
    return on_faces(grey, lambda p, q, axis: 1e-6 + np.exp(-((30 * (p - q)) ** 2)), seeds)


def neighbours(scale: float, rng: Random) -> csr_array:
    """Spreading a few labels over the 8-nearest-neighbour graph of a Swiss roll."""
    n = int(400_000 * scale)
    angle, height = rng.uniform((5, 0), (14, 20), (n, 2)).T
    spiral = angle * np.exp(1j * angle)
    points = rng.normal(np.column_stack([spiral.real, height, spiral.imag]), 0.05)
    distances, nearest = scipy.spatial.KDTree(points).query(points, range(2, 10))
    weights = np.exp(-((distances / distances.max(axis=1, keepdims=True)) ** 2))
    labelled = rng.random(n) < 0.001
    return graph(np.arange(8 * n) // 8, nearest.ravel(), weights.ravel(), labelled + 1e-8)


def power_law(scale: float, rng: Random) -> csr_array:
    """A social graph: everyone follows four others, most often the same few."""
    n = int(500_000 * scale)
    followed = (n * rng.power(1 / 3, 4 * n)).astype(int)
    return graph(np.arange(4 * n) // 4, followed, np.ones(4 * n), np.full(n, 0.001))


DIFFUSION = {
    kind.__name__.replace("_", "-"): kind
    for kind in (
        *(poisson_2d, poisson_3d, heat_step, anisotropic, porous_3d, mesh_2d, tets_p2),
        *(beam_3d, topology, image, neighbours, power_law),
    )
}
