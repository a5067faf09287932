"""The layout that docs/architecture.md describes."""

import ast
import re

from .processes import ROOT

PACKAGE = ROOT / "torch_subspace_qn"
# A module may import from its own folder, and from the layers after its own.
LAYERS = [
    {"__init__", "deepxde", "lightning", "scipy"},
    {"optimizer", "chunks", "batch"},
    {"adapter"},
    {"checkpoints", "uncertainty"},
    {"control"},
    {"methods"},
    {"run", "sampling"},
    {"numerics"},
    {"problem", "preconditioner", "jacobian"},
    {"ranks"},
    {"subspace"},
    {"device"},
    {"result", "compat"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def imported_parts(path):
    folders = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level > len(folders):
            yield from [node.module.split(".")[0]] if node.module else (a.name for a in node.names)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert PACKAGE.name not in ast.unparse(node), f"{path} should import relatively"


def test_imports_go_one_way():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for other in imported_parts(path):
            assert DEPTH[other] > DEPTH[part], f"{path} imports {other}"


def test_the_top_holds_only_what_users_import():
    modules = {path.stem for path in PACKAGE.glob("*.py")}
    assert modules == {"__init__", "chunks", "lightning", "optimizer", "result", "scipy"}


def test_the_tests_mirror_the_package():
    for path in PACKAGE.glob("*/__init__.py"):
        assert any((ROOT / "tests" / path.parent.name).glob("test_*.py")), path.parent.name


def folders_that_call(*names):
    """Return the folders in which a method of these names is called."""
    found = set()
    for path in PACKAGE.rglob("*.py"):
        calls = (
            node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call)
        )
        if any(ast.unparse(call.func).endswith(names) for call in calls):
            found.add(path.relative_to(PACKAGE).parts[0])
    return found


def test_methods_and_controllers_neither_write_parameters_nor_move_the_point():
    assert folders_that_call("parameters.write", "parameters.inside") == {"problem", "adapter"}
    assert folders_that_call("points.accept", "points.amend") == {"problem", "run"}
    assert folders_that_call("iterate.accept", "iterate.go_back") == {"run"}


def private_uses(path):
    """Private names of other objects than `self`, but for those of named tuples."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "super()"):
            names = [node.attr]
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            names = [getattr(node.args[1], "value", "")]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names = [*node.module.split("."), *(alias.name for alias in node.names)]
        else:
            continue
        yield from (
            name for name in names if re.fullmatch(r"_(?!_|asdict|replace|fields)\w+", str(name))
        )


def test_only_compat_uses_what_is_private_to_others():
    for path in PACKAGE.rglob("*.py"):
        assert path.parent.name == "compat" or not list(private_uses(path)), path
