"""Five kinds of system with their fields' own right-hand sides. Each returns A and b."""

from functools import reduce

import numpy as np
import scipy.ndimage
from scipy.interpolate import BSpline
from scipy.sparse import block_array, block_diag, csr_array, diags_array, eye_array, kron
from scipy.spatial import KDTree

from .fields import hooke
from .parts import Random, grid, smooth_noise

System = tuple[csr_array, np.ndarray]


def picks(columns: np.ndarray, count: int) -> csr_array:
    """Row k has a one in columns[k] of `count`."""
    return eye_array(count, format="csr")[columns]


def splines(scale: float, rng: Random) -> System:
    """Heat that is released in a quarter of a thick ring, cold at both ends, on cubic B-splines."""
    factors = []  # for each coordinate, its stiffness, its mass and its integrals
    for axis, spans in enumerate(grid(scale, 24, 40, 48)):
        nodes, weights = np.polynomial.legendre.leggauss(4)
        t = (np.arange(spans)[:, None] + (nodes + 1) / 2).ravel() / spans
        knots = np.pad(np.linspace(0, 1, spans + 1), 3, "edge")
        basis = BSpline(knots, np.eye(spans + 3), 3)
        kept = slice(1, -1) if axis == 2 else slice(None)
        values, slopes = basis(t)[:, kept], basis(t, 1)[:, kept]
        w, radius = np.tile(weights, spans) / (2 * spans), 1 + t * (axis == 0)
        pairs = ((slopes, w * radius), (values, w * radius), (values, w / radius))
        factors.append([*(csr_array(B.T * k @ B) for B, k in pairs), values.T @ (w * radius)])
    (Kr, Mr, over_r, fr), (Kz, Mz, _, fz), (Ka, Ma, _, fa) = factors
    terms = ((Kr, Mz, Ma), (Mr, Kz, Ma), (over_r, Mz, Ka * (2 / np.pi) ** 2))
    A = sum(kron(kron(r, z), angle, format="csr") for r, z, angle in terms)
    return A, reduce(np.kron, (fr, fz, fa))


def bone(scale: float, rng: Random) -> System:
    """A spongy cube with a brick for each solid voxel, which is pressed down by a hundredth."""
    import skfem

    shape = grid(scale, 56, 56, 56)
    parts, _ = scipy.ndimage.label(smooth_noise(rng, shape, min(2.5, shape[0] / 8)) > 0.6)
    voxels = np.argwhere(parts == np.bincount(parts[parts > 0]).argmax())
    brick = skfem.MeshHex()
    element = hooke(0.3).assemble(skfem.Basis(brick, skfem.ElementVector(skfem.ElementHex1())))
    corners = (voxels[:, None] + brick.p.T.astype(int)).reshape(-1, 3)
    places, nodes = np.unique(corners, axis=0, return_inverse=True)
    gather = kron(picks(nodes.ravel(), len(places)), eye_array(3), format="csr")
    K = (gather.T @ kron(eye_array(len(voxels)), element, format="bsr").tocsr() @ gather).tocsr()
    height = places[:, 2] - places[:, 2].min()
    free = np.repeat((height > 0) & (height < height.max()), 3)
    pressed = np.outer(height == height.max(), [0, 0, -0.01 * height.max()]).ravel()
    return K[free][:, free], -(K @ pressed)[free]


def cattle(scale: float, rng: Random) -> System:
    """Henderson's equations for three traits of ten generations, in which few bulls have calves."""
    each = int(12_000 * scale)
    n, calves = 10 * each, np.arange(each, 10 * each)
    before = (calves // each - 1) * each
    dams = before + rng.integers(each // 2, each, len(calves))
    sires = before + (rng.zipf(1.3, len(calves)) - 1) % (each // 2)
    sampling = picks(calves, n) - (picks(dams, n) + picks(sires, n)) / 2
    kinship_inverse = 2 * sampling.T @ sampling + diags_array(1.0 * (np.arange(n) < each))
    cows = np.flatnonzero(np.arange(n) % each >= each // 2)
    herds = max(1, len(cows) // 40)
    design = block_array(
        [[picks(np.arange(len(cows)) * herds // len(cows), herds), picks(cows, n)]]
    )
    genetic, residual = (
        np.linalg.inv(v * (c + (1 - c) * np.eye(3))) for v, c in ((1, 0.7), (3, 0.4))
    )
    prior = block_diag([csr_array((herds, herds)), kinship_inverse])
    A = kron(design.T @ design, residual, format="csr") + kron(prior, genetic, format="csr")
    return A, (design.T @ rng.normal(20, 2, (len(cows), 3)) @ residual).ravel()


def kriging(scale: float, rng: Random) -> System:
    """A Matérn covariance with Wendland's taper and a nugget, at scattered heights of a terrain."""
    n = int(100_000 * scale)
    sites, reach = rng.uniform(size=(n, 2)), np.sqrt(60 / (np.pi * n))
    tree = KDTree(sites)
    near = tree.sparse_distance_matrix(tree, reach, output_type="ndarray")
    d = near["v"] / reach
    covariance = (1 + d) * np.exp(-d) * (1 - d) ** 4 * (1 + 4 * d)
    heights = scipy.ndimage.map_coordinates(smooth_noise(rng, (256, 256), 6), 255 * sites.T)
    return csr_array((covariance, (near["i"], near["j"]))) + 1e-3 * eye_array(n), heights


def lasso(scale: float, rng: Random) -> System:
    """ADMM's system for a lasso on words of Zipf's law: coefficients, misfits and bounds."""
    texts, words = int(20_000 * scale), int(80_000 * scale)
    used = (words ** rng.uniform(size=10 * texts)).astype(int) - 1
    counts = csr_array((np.ones(10 * texts), (np.arange(10 * texts) // 10, used)), (texts, words))
    features = counts @ diags_array(1 / np.sqrt(1 + counts.power(2).sum(axis=0)))
    misfits, bounds = eye_array(texts), eye_array(words)
    rows = [[features, -misfits, None], *([sign * bounds, None, bounds] for sign in (1, -1))]
    C, penalties = block_array(rows, format="csr"), np.repeat([100, 0.1], [texts, 2 * words])
    curvature = np.repeat([0, 2, 0], [words, texts, words]) + 1e-6
    labels = np.pad(rng.choice([-1.0, 1.0], texts), (0, 2 * words))
    return C.T @ diags_array(penalties) @ C + diags_array(curvature), C.T @ (penalties * labels)


LOADED = {kind.__name__: kind for kind in (splines, bone, cattle, kriging, lasso)}
