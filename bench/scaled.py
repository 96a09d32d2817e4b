"""Systems whose rows or eigenvalues differ widely in scale, each with its field's own b.

Each kind takes a rough number of unknowns, and a contrast between its heavy and light parts.
"""

from typing import Any

import numpy as np
from scipy.sparse import (
    block_diag,
    csr_array,
    diags_array,
    eye_array,
    hstack,
    kron,
    kronsum,
    vstack,
)

from .diffusion import finite_volumes
from .parts import Random, graph, smooth_noise

System = tuple[Any, np.ndarray]
#: The most rows of a dense kind.
DENSE = 1500


def differences(m: int) -> csr_array:
    return csr_array(eye_array(m - 1, m, k=1) - eye_array(m - 1, m))


def second_differences(m: int) -> csr_array:
    """With both ends held."""
    D = differences(m + 2)[:, 1:-1]
    return csr_array(D.T @ D)


def poisson(n: int) -> csr_array:
    line = second_differences(int(n**0.5))
    return csr_array(kronsum(line, line))


def film(n: int, contrast: float, rng: Random) -> System:
    """A heated plate of bilinear elements, with one edge held at 293 K by a film coefficient."""
    m = int(n**0.5)
    D = differences(m)
    stiffness = (m - 1) * D.T @ D
    mass = (abs(D).T @ abs(D) + diags_array(abs(D).sum(axis=0))) / (6 * (m - 1))
    edge = contrast * kron(diags_array(np.eye(1, m)[0]), mass)
    A = kron(stiffness, mass) + kron(mass, stiffness) + edge
    return A, (100 * kron(mass, mass) + 293 * edge).sum(axis=1)


def _tied(n: int, share: float, contrast: float, rng: Random) -> System:
    K = poisson(n)
    size = K.shape[0]
    pairs = rng.permutation(size)[: 2 * max(1, int(share * size / 2))].reshape(2, -1)
    unit = eye_array(size, format="csr")
    C = unit[pairs[0]] - unit[pairs[1]]
    gaps = 0.01 * rng.normal(size=C.shape[0])
    return K + contrast * C.T @ C, 10 / size + contrast * C.T @ gaps


def few_ties(n: int, contrast: float, rng: Random) -> System:
    """A loaded membrane, in which a penalty sets the gaps between some pairs of points."""
    return _tied(n, 0.05, contrast, rng)


def all_ties(n: int, contrast: float, rng: Random) -> System:
    """Likewise between all the points, so that no row is light."""
    return _tied(n, 1, contrast, rng)


def _pores(shape: tuple[int, ...], contrast: float, rng: Random) -> System:
    noise = smooth_noise(rng, shape, 1.2)
    conductivity = np.where(noise < np.quantile(noise, 1 / len(shape)), 1, 1 / contrast)
    inflow = np.zeros(shape)
    inflow[0] = 2 * conductivity[0]
    return finite_volumes(conductivity), inflow.ravel()


def pores_2d(n: int, contrast: float, rng: Random) -> System:
    """Diffusion from one face to the other, through pores in a solid that hardly conducts."""
    return _pores((int(n**0.5),) * 2, contrast, rng)


def pores_3d(n: int, contrast: float, rng: Random) -> System:
    return _pores((int(n ** (1 / 3)),) * 3, contrast, rng)


def resistors(n: int, contrast: float, rng: Random) -> System:
    """A square network with log-normal conductances, and a voltage across two of its edges."""
    m = int(n**0.5)
    conductivity = np.exp(np.log(contrast) / 6 * rng.normal(size=(m, m)))
    return finite_volumes(conductivity), np.append(2 * conductivity[0], np.zeros(m * m - m))


def weak_link(n: int, contrast: float, rng: Random) -> System:
    """A body that hangs from a held one by a single weak spring. The held one is displaced."""
    m = int((n / 2) ** 0.5)
    path = differences(m).T @ differences(m)
    size, edge = m * m, np.repeat(np.eye(1, m)[0], m)
    link = graph([size - 1], [size], [1 / contrast], np.append(edge, np.zeros(size)))
    return kron(eye_array(2), kronsum(path, path)) + link, np.append(edge, np.zeros(size))


def incompressible(n: int, contrast: float, rng: Random) -> System:
    """Stokes flow on a staggered grid, whose divergence a penalty sets to a source and a sink."""
    m = int((n / 2) ** 0.5)
    D, unit = differences(m + 1)[:, 1:-1], eye_array(m)
    divergence = hstack([kron(D, unit), kron(unit, D)])
    along, across = second_differences(m - 1), second_differences(m)
    viscous = block_diag([kronsum(across, along), kronsum(along, across)])
    A = viscous + contrast * divergence.T @ divergence
    source = rng.normal(size=m * m)
    stirring = np.sin(np.linspace(0, 2 * np.pi, A.shape[0]))
    return A, stirring + contrast * divergence.T @ (source - source.mean())


def curl_curl(n: int, contrast: float, rng: Random) -> System:
    """Edge unknowns of a square grid with a small mass, driven by a magnetisation and a current."""
    m = int((n / 2) ** 0.5)
    D, unit = differences(m + 1), eye_array(m, m + 1)
    curl = hstack([kron(D, unit), -kron(unit, D)])
    A = curl.T @ curl + eye_array(curl.shape[1]) / contrast
    return A, curl.T @ rng.normal(size=m * m) + rng.normal(size=A.shape[0]) / contrast


def units(n: int, contrast: float, rng: Random) -> System:
    """Poisson's equation, with each unknown in a unit of its own."""
    K = poisson(n)
    S = diags_array(contrast ** rng.uniform(-0.25, 0.25, K.shape[0]))
    return S @ K @ S, S.diagonal()


def graded(n: int, contrast: float, rng: Random) -> System:
    """A time step of the heat equation, on a grid that is graded towards a hot corner."""
    m = int(n**0.5)
    widths = contrast ** np.linspace(-0.5, 0, m + 1)
    D = differences(m + 2)[:, 1:-1]
    stiffness, mass = D.T @ diags_array(1 / widths) @ D, diags_array(widths[1:] + widths[:-1]) / 2
    warmth = np.exp(-np.cumsum(mass.diagonal()))
    A = kron(mass, mass) + 0.1 * (kron(stiffness, mass) + kron(mass, stiffness))
    return A, kron(mass, mass) @ np.outer(warmth, warmth).ravel()


def mixed_model(n: int, contrast: float, rng: Random) -> System:
    """Henderson's equations for two grouping factors, with raw income and year as fixed effects."""
    n = min(n, 8000)  # its factor fills in
    rows, groups = 15 * n, (5 * n // 6, n // 6)
    Z = hstack([eye_array(q, format="csr")[rng.integers(0, q, rows)] for q in groups])
    income = contrast**0.5 * rng.lognormal(0, 1, rows)
    X = np.column_stack([np.ones(rows), income, rng.integers(1990, 2020, rows)])
    y = X @ [1, 0.2 / contrast**0.5, 0.02] + Z @ rng.normal(size=Z.shape[1]) + rng.normal(size=rows)
    W = hstack([csr_array(X), Z])
    return W.T @ W + diags_array(np.append(np.zeros(3), np.ones(Z.shape[1]))), W.T @ y


def smoother(n: int, contrast: float, rng: Random) -> System:
    """Whittaker's smoother on second differences, for a series with nine values in ten missing."""
    D, seen = differences(n - 1) @ differences(n), 1.0 * (np.arange(n) % 10 == 0)
    series = np.sin(np.linspace(0, 9, n)) + 0.1 * rng.normal(size=n)
    return diags_array(seen) + contrast * D.T @ D, seen * series


def weighted_fit(n: int, contrast: float, rng: Random) -> System:
    """Heights from noisy slopes, with a few surveyed points that are weighted heavily."""
    m = int(n**0.5)
    height, unit = 100 + smooth_noise(rng, (m, m), m / 8).ravel(), eye_array(m)
    slopes = vstack([kron(differences(m), unit), kron(unit, differences(m))])
    means = eye_array(m * m, format="csr")[rng.choice(m * m, 8)]
    means = (means[:4] + means[4:]) / 2
    measured = slopes @ height + 0.01 * rng.normal(size=slopes.shape[0])
    A = slopes.T @ slopes + contrast * means.T @ means
    return A, slopes.T @ measured + contrast * means.T @ (means @ height)


def single_beam(n: int, contrast: float, rng: Random) -> System:
    """A beam in float32 whose supports have settled. Its condition number is about the contrast."""
    T = second_differences(int(np.pi / 2 * contrast**0.25) + n // 100)
    A = (T @ T).astype(np.float32)
    return A, A @ np.ones(A.shape[0], np.float32)


def sixth_order(n: int, contrast: float, rng: Random) -> System:
    """A spline of least jerk between two states at rest."""
    T = second_differences(int(np.pi * contrast ** (1 / 5)) + n // 100)
    return T @ T @ T, T @ T @ T @ np.ones(T.shape[0])


def contacts(n: int, contrast: float, rng: Random) -> System:
    """A robot's dense mass matrix, with stiff contacts on half its degrees of freedom."""
    n = min(n // 8, DENSE)
    root, J = rng.normal(size=(n, 2 * n)), rng.normal(size=(n // 2, n))
    mass = root @ root.T / (2 * n)
    b = mass @ rng.normal(size=n) + contrast * J.T @ rng.normal(size=n // 2)
    return mass + contrast * J.T @ J, b


def kernel_ridge(n: int, contrast: float, rng: Random) -> System:
    """A Gaussian kernel on points in a square, with a small ridge."""
    points = rng.uniform(size=(min(n // 4, DENSE), 2))
    K = np.exp(-5 * np.square(points[:, None] - points).sum(axis=2))
    return K + np.eye(len(K)) * len(K) / contrast, np.sin(3 * points[:, 0]) * points[:, 1]


SCALED = {
    kind.__name__: kind
    for kind in (
        *(film, few_ties, all_ties, pores_2d, pores_3d, resistors, weak_link, incompressible),
        *(curl_curl, units, graded, mixed_model, smoother, weighted_fit, single_beam),
        *(sixth_order, contacts, kernel_ridge),
    )
}


def system(name: str, n: int, contrast: float, seed: int = 0) -> System:
    """Return an exactly symmetric A, as CSR if it is sparse, and its b."""
    A, b = SCALED[name](n, contrast, np.random.default_rng(seed))
    A = (A + A.T) / 2
    return A if isinstance(A, np.ndarray) else csr_array(A), b
