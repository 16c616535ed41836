"""Rules of the package's layout that import-linter cannot state."""

import ast
from collections import defaultdict

from tests.cases import ROOT

PACKAGE = ROOT / "sbml_dcme"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_private_name_is_used_across_folders():
    owners, uses = defaultdict(set), set()
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                owners[node.name].add(path.parts[0])
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                owners[node.id].add(path.parts[0])
            elif isinstance(node, ast.Attribute):
                is_own = getattr(node.value, "id", "") in ("self", "cls")
                if is_own and isinstance(node.ctx, ast.Store):
                    owners[node.attr].add(path.parts[0])
                uses.add((node.attr, path))
            elif isinstance(node, ast.ImportFrom):
                uses.update((alias.name, path) for alias in node.names)
    foreign = {
        (name, str(path))
        for name, path in uses
        if is_private(name) and owners[name] and path.parts[0] not in owners[name]
    }
    assert not foreign


def test_no_method_exists_only_to_raise():
    for path, tree in TREES.items():
        for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
            for method in (node for node in kind.body if isinstance(node, ast.FunctionDef)):
                steps = [step for step in method.body if not isinstance(step, ast.Expr)]
                only_raises = len(steps) == len(method.body) - bool(ast.get_docstring(method)) == 1
                if kind.bases and only_raises and isinstance(steps[0], ast.Raise):
                    raise AssertionError(f"{path}: {kind.name}.{method.name}")


def test_every_sub_package_is_installed():
    listed = (ROOT / "setup.cfg").read_text().split()
    for path in (path for path in TREES if path.name == "__init__.py"):
        assert ".".join(("sbml_dcme", *path.parent.parts)) in listed
