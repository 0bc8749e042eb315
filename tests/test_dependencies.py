"""Whatever we import is declared in settings.ini and pinned in constraints.txt, and we export only what we document."""

import ast
import pkgutil
import re
import sys
from configparser import ConfigParser
from importlib import import_module
from importlib.metadata import packages_distributions
from pathlib import Path

import nbformat
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import cobra
import cobra.experiments

ROOT = Path(__file__).parents[1]
(SETTINGS := ConfigParser()).read(ROOT / "settings.ini")
EXTRAS = [key.removesuffix("_requirements") for key in SETTINGS["DEFAULT"] if key.endswith("_requirements")]
OUR_FILES = {path.stem for folder in ("tests", "scripts", "docs") for path in (ROOT / folder).rglob("*.py")}
OUR_FILES.add("my_stretch")  # a user's file, which a test writes
WITH_TORCH = {"triton"}  # each build of PyTorch brings its own
DISTRIBUTIONS = packages_distributions()


def required(*extras):
    keys = ["requirements", *(f"{extra}_requirements" for extra in extras)]
    return {
        canonicalize_name((one := Requirement(text)).name): one
        for key in keys
        for text in SETTINGS["DEFAULT"][key].split()
    }


def undeclared(source, *extras):
    nodes = list(ast.walk(ast.parse(source)))
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    tops = {name.partition(".")[0] for name in names} - sys.stdlib_module_names - OUR_FILES - WITH_TORCH - {"cobra"}
    return {
        top for top in tops if not {*map(canonicalize_name, DISTRIBUTIONS.get(top, [top]))} & required(*extras).keys()
    }


def code_of(path):
    if path.suffix == ".py":
        return path.read_text(encoding="utf-8")
    return "\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code")


def test_a_package_that_is_only_installed_is_found():
    assert undeclared("import os, PIL.Image\ndef f():\n    from fastcore.test import x\n    import pytest") == {
        "fastcore",
        "pytest",
    }


@pytest.mark.parametrize(
    ("files", "extras"),
    [
        ("cobra/**/*.py", OPTIONAL := ["slurm", "encoders"]),
        ("nbs/**/*.ipynb", [*OPTIONAL, "notebooks"]),
        ("scripts/*.py", ["notebooks"]),
        ("docs/*.py", ["docs"]),
        ("tests/**/*.py", EXTRAS),
    ],
)
def test_every_import_is_declared(files, extras):
    found = {path.name: undeclared(code_of(path), *extras) for path in ROOT.glob(files)}
    assert found and not {name: packages for name, packages in found.items() if packages}


def test_every_requirement_is_pinned_within_its_range_and_torch_may_be_any_build():
    lines = (ROOT / "constraints.txt").read_text().splitlines()[1:]
    assert all(re.fullmatch(r"[a-z0-9-]+==[\w.]+( ; .*)?", line) for line in lines)
    pins = [line.partition(" ")[0].split("==") for line in lines]
    assert not [name for name, _ in pins if name.startswith(("nvidia", "cuda", "triton"))]
    for name, requirement in required(*EXTRAS).items():
        versions = [version for pinned, version in pins if pinned == name]
        assert versions and all(version in requirement.specifier for version in versions), "Run `make constraints`."


def test_no_module_exports_a_name_that_the_reference_lacks():
    """The reference shows all of `cobra` and `cobra.experiments`, and a few names more."""
    listed = set(re.findall(r"^::: (\S+)", (ROOT / "docs/reference.md").read_text(), re.M))
    modules = ["cobra", *(module.name for module in pkgutil.walk_packages(cobra.__path__, "cobra."))]
    exported = {(module, name) for module in modules for name in vars(import_module(module)).get("__all__", [])}
    assert exported and not [pair for pair in exported if not {pair[0], ".".join(pair)} & listed]
