"""A package imports only from those before it, and no two files import each other. Nothing is exempt."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = re.findall(r"^\| \[`(\w+)`\]", (ROOT / "nbs/lib/README.md").read_text(encoding="utf-8"), re.MULTILINE)
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in (ROOT / "cobra").rglob("*.py")
    if path.name != "_modidx.py"
}


def imports_of(module, sources):
    """The modules of `sources` that `module` imports: at its top, in a function, or only for the type checker."""
    package = module.rpartition(".")[0]
    names = []
    for node in ast.walk(ast.parse(sources[module])):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{origin}.{alias.name}" for alias in node.names]
    found = set()
    for name in names:
        parent = name.rpartition(".")[0]
        candidates = [name, f"{name}.__init__", parent, f"{parent}.__init__"]
        found.update([candidate for candidate in candidates if candidate in sources][:1])
    return found


def check_no_circle(sources):
    TopologicalSorter({module: imports_of(module, sources) for module in sources}).prepare()


def test_imports_are_found_in_every_spelling():
    others = ["cobra.__init__", "cobra.data.x", "cobra.method.y", "cobra.sets.z"]
    source = "import cobra.data.x, torch\nfrom . import y\ndef f(): from ..sets.z import z\nif 0: from .. import load"
    sources = dict.fromkeys(others, "") | {"cobra.method.a": source}
    assert imports_of("cobra.method.a", sources) == set(others)
    with pytest.raises(CycleError):
        check_no_circle(sources | {"cobra.sets.z": "def g(): import cobra.method.a"})


def test_no_two_files_import_each_other():
    check_no_circle(SOURCES)


def test_a_package_imports_only_from_those_before_it():
    inside = [module for module in SOURCES if module.count(".") > 1]
    assert {module.split(".")[1] for module in inside} == set(LAYERS)
    upward = []
    for module in inside:
        allowed = LAYERS[: LAYERS.index(module.split(".")[1]) + 1]
        upward += [(module, other) for other in imports_of(module, SOURCES) if other.split(".")[1] not in allowed]
    assert not upward


def test_no_file_imports_our_own_code_by_a_name_in_a_string():
    """The tests above could not see such an import. `internals` looks up PyTorch's names so, and `digests` a user's."""
    dynamic = {
        module for module, source in SOURCES.items() if re.search(r"import_module|resolve_name|__import__", source)
    }
    assert dynamic == {"cobra.compute.internals", "cobra.support.digests"}
