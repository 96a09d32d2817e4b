"""Thirteen kinds of system from other fields. Each takes a factor on its number of unknowns."""

from typing import Any

import numpy as np
import scipy.ndimage
from scipy.sparse import block_array, block_diag, bsr_array, csr_array, diags_array, eye_array, kron
from scipy.spatial import ConvexHull, Delaunay, KDTree

import ellipgpu

from .parts import Random, graph, grid, photograph, smooth_noise


def shaken(rng: Random, shape: tuple[int, ...], reach: float) -> np.ndarray:
    """A lattice's points, as columns. Those off its boundary are moved by up to `reach`."""
    points = np.indices(shape).reshape(len(shape), -1)
    inside = np.logical_and.reduce(
        [(p > 0) & (p < m - 1) for p, m in zip(points, shape, strict=True)]
    )
    return points + inside * rng.uniform(-reach, reach, points.shape)


def sheet(rng: Random, shape: tuple[int, ...]) -> Any:
    import skfem

    points = shaken(rng, shape, 0.35)
    return skfem.MeshTri(points, np.ascontiguousarray(Delaunay(points.T).simplices.T))


def solid(rng: Random, shape: tuple[int, ...]) -> Any:
    import skfem

    regular = skfem.MeshTet.init_tensor(*map(np.arange, shape))
    numbers = np.ravel_multi_index(regular.p.astype(int), shape)
    return skfem.MeshTet(np.ascontiguousarray(shaken(rng, shape, 0.15)[:, numbers]), regular.t)


def stiffness(form: Any, basis: Any, held: Any) -> csr_array:
    import skfem

    return skfem.condense(form.assemble(basis), D=held, expand=False)


def hooke(poisson_ratio: float) -> Any:
    from skfem.models import elasticity

    return elasticity.linear_elasticity(*elasticity.lame_parameters(1.0, poisson_ratio))


def jacobian(blocks: np.ndarray, nodes: np.ndarray, count: int) -> csr_array:
    """Block row k holds blocks[k], in the block column nodes[k] of `count`."""
    k, rows, columns = blocks.shape
    return bsr_array((blocks, nodes, np.arange(k + 1)), (k * rows, count * columns)).tocsr()


def bracket(scale: float, rng: Random) -> csr_array:
    """Quadratic triangles in a strip with three holes, on rollers along two of its edges."""
    import skfem

    shape = grid(scale, 390, 130)
    mesh, width = sheet(rng, shape), shape[1]
    along, across = mesh.p[:, mesh.t].mean(axis=1)
    in_hole = (along % width - width / 2) ** 2 + (across - width / 2) ** 2 < (0.3 * width) ** 2
    basis = skfem.Basis(
        mesh.restrict(np.flatnonzero(~in_hole)), skfem.ElementVector(skfem.ElementTriP2())
    )
    component = np.arange(basis.N) % 2
    rolling = basis.doflocs[component, np.arange(basis.N)] == 0
    return stiffness(hooke(0.3), basis, np.flatnonzero(rolling))


def rubber(scale: float, rng: Random) -> csr_array:
    """Quadratic tetrahedra in a cube with Poisson's ratio 0.49, clamped on one face."""
    import skfem

    element = skfem.ElementVector(skfem.ElementTetP2())
    basis = skfem.Basis(solid(rng, grid(scale, 17, 17, 17)), element, intorder=2)
    return stiffness(hooke(0.49), basis, np.flatnonzero(basis.doflocs[0] == 0))


def plate(scale: float, rng: Random) -> csr_array:
    """The biharmonic equation on Morley's triangles, clamped all round."""
    import skfem

    @skfem.BilinearForm
    def bending(u: Any, v: Any, _: Any) -> Any:
        return (u.hess * v.hess).sum(axis=(0, 1))

    basis = skfem.Basis(sheet(rng, grid(scale, 250, 250)), skfem.ElementTriMorley(), intorder=1)
    return stiffness(bending, basis, basis.get_dofs())


def eddy(scale: float, rng: Random) -> csr_array:
    """Eddy currents on Nédélec's edge elements: a conducting cube, in air that hardly conducts."""
    import skfem

    shape = grid(scale, 33, 33, 33)

    @skfem.BilinearForm
    def maxwell(u: Any, v: Any, at: Any) -> Any:
        in_conductor = abs(at.x - shape[0] / 2).max(axis=0) < shape[0] / 4
        return (u.curl * v.curl + (1e-5 + 0.1 * in_conductor) * u * v).sum(axis=0)

    basis = skfem.Basis(solid(rng, shape), skfem.ElementTetN0(), intorder=2)
    return stiffness(maxwell, basis, basis.get_dofs())


def quartic(scale: float, rng: Random) -> csr_array:
    """Poisson's equation on triangles of degree 4, which couple with both signs."""
    import skfem
    from skfem.models.poisson import laplace

    basis = skfem.Basis(sheet(rng, grid(scale, 140, 140)), skfem.ElementTriP4())
    return stiffness(laplace, basis, basis.get_dofs())


def fairing(scale: float, rng: Random) -> csr_array:
    """An implicit step of mean curvature flow, on a lumpy ellipsoid with some obtuse triangles."""
    n = int(250_000 * scale)
    latitude = np.arcsin(np.linspace(-1, 1, 2 * n + 1)[1::2])
    equatorial = np.cos(latitude) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(n))
    sphere = rng.normal([equatorial.real, equatorial.imag, np.sin(latitude)], 0.6 / np.sqrt(n))
    sphere /= np.sqrt((sphere**2).sum(axis=0))
    lumps = 1 + np.sin(5 * sphere[0]) * np.cos(4 * sphere[1]) / 4
    faces = ConvexHull(sphere.T).simplices
    corners = ((lumps * sphere).T * (2.5, 1, 0.7))[faces]
    ahead, behind = (np.roll(corners, turn, axis=1) - corners for turn in (-1, 1))
    areas = np.linalg.norm(np.cross(ahead, behind), axis=2) / 2
    cotangents = np.vecdot(ahead, behind) / (2 * areas)
    opposite = (np.roll(faces, turn, axis=1).ravel() for turn in (-1, 1))
    return graph(
        *opposite, 0.005 * cotangents.ravel(), np.bincount(faces.ravel(), areas.ravel() / 3)
    )


def spatial(scale: float, rng: Random) -> csr_array:
    """A Matérn field's precision, given observations at a few sites in half of the plane."""
    shape = grid(scale, 600, 600)
    root = ellipgpu.problems.poisson_2d(shape[0]).A + eye_array(shape[0] ** 2) / 1000
    surveyed = smooth_noise(rng, shape, shape[0] / 15) > 0
    return root @ root + diags_array(rng.binomial(1, 0.04 * surveyed).ravel().astype(float))


def normalised(scale: float, rng: Random) -> csr_array:
    """Label spreading by the normalised Laplacian of a planar cloud's 7 nearest neighbours."""
    n = int(400_000 * scale)
    cloud = rng.normal(size=(n, 2))
    distances, nearest = KDTree(cloud).query(cloud, range(2, 9))
    affinity = np.exp(-3 * np.square(distances / distances.max(axis=1, keepdims=True)))
    L = graph(np.arange(7 * n) // 7, nearest.ravel(), affinity.ravel(), np.zeros(n))
    root = diags_array(1 / np.sqrt(L.diagonal()))
    return 0.9999 * (root @ L @ root) + 0.0001 * eye_array(n)


def effects(scale: float, rng: Random) -> csr_array:
    """The normal equations of five years' wages, on an effect for each worker and each firm."""
    workers, firms = int(400_000 * scale), int(40_000 * scale)
    away = rng.binomial(1, 0.08, (workers, 5)) * np.round(5 * rng.standard_t(3, (workers, 5)))
    employer = (rng.integers(0, firms, (workers, 1)) + away.astype(int)) % firms
    pairs = (np.arange(5 * workers) // 5, employer.ravel())
    years = csr_array((np.ones(5 * workers), pairs), (workers, firms))
    both = block_array([[None, years], [years.T, None]], format="csr")
    return both + diags_array(both.sum(axis=1) + 1e-7)


def interior(scale: float, rng: Random) -> csr_array:
    """A late interior-point step for four commodities, which share the capacities of some roads."""
    towns = int(20_000 * scale)
    start, ends = Delaunay(rng.uniform(size=(towns, 2))).vertex_neighbor_vertices
    origins = np.arange(towns).repeat(np.diff(start))
    unit, forwards = eye_array(towns, format="csr"), origins < ends
    balance = (unit[origins[forwards]] - unit[ends[forwards]]).T.tocsr()[1:]
    roads = eye_array(balance.shape[1])
    blocks = [[block_diag([balance] * 4), None], [kron(np.ones((1, 4)), roads), roads]]
    constraints = block_array(blocks, format="csr")
    barrier = rng.choice([1e3, 1e-3], constraints.shape[1], p=[0.45, 0.55])
    return (constraints * rng.lognormal(np.log(barrier))).tocsr() @ constraints.T


def poses(scale: float, rng: Random) -> csr_array:
    """A Gauss–Newton step for a robot's positions and headings, on a walk that closes loops."""
    n = int(100_000 * scale)
    steps = 1j ** (rng.choice([-1, 0, 1], n, p=[0.1, 0.8, 0.1]).cumsum() % 4)
    walk, half = steps.cumsum().view(float).reshape(n, 2), np.sqrt(n) / 2
    places = rng.normal(abs((walk - half) % (2 * half) - half), 0.1)  # it turns back at the walls
    closers = np.flatnonzero(rng.binomial(1, 0.5, n))
    seen = KDTree(places).query(places[closers], [2])[1].ravel()
    sources, targets = np.append(np.arange(n - 1), closers), np.append(np.arange(1, n), seen)
    at_target = np.tile(np.diag([1.0, 1, 3]), (len(sources), 1, 1))
    at_source = -at_target
    at_source[:, :2, 2] = (places[targets] - places[sources])[:, ::-1] * (1, -1)
    J = jacobian(at_source, sources, n) + jacobian(at_target, targets, n)
    return (J.T @ J).tocsr()[3:, 3:]


def cloth(scale: float, rng: Random) -> csr_array:
    """An implicit step of a pleated sheet, whose springs resist stretch, shear and bending."""
    shape = grid(scale, 280, 280)
    side, n = shape[0], shape[0] ** 2
    row, column = np.indices(shape).reshape(2, n)
    height = 0.08 * column * np.sin((14 * row + 3 * column) / side)
    points = np.column_stack([row, column, height])
    springs = {(1, 0): 1, (0, 1): 1, (1, 1): 0.3, (1, -1): 0.3, (2, 0): 0.01, (0, 2): 0.01}
    A = 1e-5 * eye_array(3 * n, format="csr")
    for (down, right), constant in springs.items():
        tails = np.flatnonzero(
            (row + down < side) & (column + right >= 0) & (column + right < side)
        )
        heads = tails + down * side + right
        span = points[heads] - points[tails]
        direction = span / np.linalg.norm(span, axis=1, keepdims=True)
        tangent = constant * (direction[:, :, None] * direction[:, None] + np.eye(3) / 1000)
        identity = np.broadcast_to(np.eye(3), tangent.shape)
        stretch, force = (
            jacobian(B, heads, n) - jacobian(B, tails, n) for B in (identity, tangent)
        )
        A += stretch.T @ force
    return A


def matting(scale: float, rng: Random) -> csr_array:
    """Closed-form matting of a photograph (Levin, Lischinski and Weiss, 2008), from scribbles."""
    colours = scipy.ndimage.zoom(photograph()[:512], (scale**0.5, scale**0.5, 1), order=1)
    shape = colours.shape[:2]
    pixels = np.arange(np.prod(shape)).reshape(shape)
    windows = pixels[:-2, :-2].reshape(-1, 1) + pixels[:3, :3].ravel()
    patches = colours.reshape(-1, 3)[windows]
    directions, spread, _ = np.linalg.svd(patches - patches.mean(1, keepdims=True), False)
    explained = spread**2 / (spread**2 + 1e-6)
    fit = 1 / 9 + np.einsum("wik,wk,wjk->wij", directions, explained, directions)
    places = (part.ravel() for part in np.broadcast_arrays(windows[:, :, None], windows[:, None]))
    misfit = csr_array(((np.eye(9) - fit).ravel(), tuple(places)))
    scribbled = abs(smooth_noise(rng, shape, shape[0] / 20)) < 0.03
    return misfit + diags_array(100.0 * scribbled.ravel())


FIELDS = {
    kind.__name__: kind
    for kind in (
        *(bracket, rubber, plate, eddy, quartic, fairing, spatial),
        *(normalised, effects, interior, poses, cloth, matting),
    )
}
