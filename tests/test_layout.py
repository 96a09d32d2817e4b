"""The rules of the layout that import-linter cannot state."""

import ast

from ellipgpu.preconditioners import PRECONDITIONERS

from .helpers import ROOT


def nodes(*folders):
    for folder in folders:
        for path in (ROOT / "ellipgpu" / folder).rglob("*.py"):
            yield from ast.walk(ast.parse(path.read_text("utf-8")))


def test_neither_the_driver_nor_auto_knows_a_preconditioner_by_name():
    words = {node.value for node in nodes("driver", "auto") if isinstance(node, ast.Constant)}
    assert "cme" in words and not words & {*PRECONDITIONERS}


def test_a_compiled_loop_has_few_parameters():
    functions = [node for node in nodes("") if isinstance(node, ast.FunctionDef)]
    loops = [f for f in functions if "Loop" in map(ast.unparse, f.decorator_list)]
    assert len(loops) > 20 and not [f.name for f in loops if len(f.args.args) > 8]
