"""A sparse PyTorch tensor beside the same SciPy matrix: the solve, and its backward pass."""

import argparse
from typing import Any

import numpy as np

import ellipgpu

from . import harness
from .harness import Row, clocked
from .kinds import workload

RTOL = 1e-8


def run(arguments: argparse.Namespace) -> None:
    scale = 0.002 if arguments.quick else 1.0
    rows = [_compare(kind, scale, arguments.repeats) for kind in ("poisson-2d", "poisson-3d")]
    harness.publish(arguments.out, "tensors", rows)


def _compare(kind: str, scale: float, repeats: int) -> Row:
    import torch

    A, b, _ = workload(kind, scale)
    check = harness.residual_check(A, b, RTOL * float(np.linalg.norm(b)))
    pattern = [torch.from_numpy(index).long() for index in (A.indptr, A.indices)]
    values, load = torch.tensor(A.data, requires_grad=True), torch.from_numpy(b)
    weights = torch.from_numpy(b[::-1].copy())

    def solve(values: Any) -> Any:
        matrix = torch.sparse_csr_tensor(*pattern, values, A.shape, check_invariants=False)
        return ellipgpu.solve(matrix, load, rtol=RTOL).x

    def both_ways() -> Any:
        x = solve(values)
        torch.autograd.grad(x, values, weights)
        return x.detach().numpy()

    contenders = {
        "SciPy's matrix": clocked(lambda: ellipgpu.solve(A, b, rtol=RTOL).x, check),
        "forward": clocked(lambda: solve(values.detach()).numpy(), check),
        "forward and backward": clocked(both_ways, check),
    }
    harness.medians(contenders, 1)
    seconds = harness.medians(contenders, 2 * repeats + 1)
    plain = seconds.pop("SciPy's matrix")
    ratios = {f"{name}, times as long": s / plain for name, s in seconds.items()}
    return {"problem": kind, "n": len(b), "SciPy's matrix, s": plain} | ratios
