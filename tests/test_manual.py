"""The site that `make docs` builds, read as a browser would read it."""

import inspect
import json
import os
import re
import subprocess
import sys
from html import unescape
from pathlib import Path
from urllib.parse import unquote, urlsplit

import griffe

import cobra
import cobra.experiments

ROOT = Path(__file__).parents[1]


def addresses(text, tags):
    return {unescape(found) for found in re.findall(rf'<(?:{tags})\b[^>]*? (?:href|src)="([^"]*)"', text)}


def broken_links(pages):
    """The links among `pages`, {path: HTML}, that lead to no file or to no anchor in it."""
    anchors = {path: set(re.findall(r' id="([^"]*)"', text)) for path, text in pages.items()}
    for page, text in pages.items():
        for address in map(urlsplit, addresses(text, "a|img|link|script")):
            if not address.scheme:
                target = Path(os.path.normpath(page.parent / unquote(address.path))) if address.path else page
                if not target.is_file() or (address.fragment and unquote(address.fragment) not in anchors[target]):
                    yield page.name, address.geturl()


def test_a_missing_file_or_anchor_is_a_broken_link(tmp_path):
    (page := tmp_path / "page.html").touch()
    text = '<h1 id="top"></h1><a href="#top"></a><a href="page.html#end"></a><img alt="" src="gone.png">'
    assert {address for _, address in broken_links({page: text})} == {"page.html#end", "gone.png"}


def test_the_manual_is_whole_and_needs_no_network(tmp_path):  # one test, so that the site is built once
    built = subprocess.run([sys.executable, "-m", "mkdocs", "build", "-d", tmp_path], cwd=ROOT, capture_output=True)
    assert built.returncode == 0, built.stderr.decode()
    pages = {path: path.read_text() for path in tmp_path.rglob("*.html") if path.name != "404.html"}
    assert not list(broken_links(pages))

    loaded = {address for text in pages.values() for address in addresses(text, "img|link|script")}
    assert not [address for address in loaded if urlsplit(address).netloc]

    sources = [*ROOT.glob("nbs/**/*.ipynb"), *ROOT.glob("nbs/guide/*.md")]
    wanted = [path.relative_to(ROOT).with_suffix(".html") for path in sources if ".ipynb_checkpoints" not in path.parts]
    assert not [path for path in wanted if tmp_path / path not in pages]

    reference = pages[tmp_path / "reference.html"]
    public = [f"{module.__name__}.{name}" for module in (cobra, cobra.experiments) for name in module.__all__]
    assert not [name for name in public if f'id="{name}"' not in reference]
    for own in (cobra.GroupedImages, cobra.GroupedVectors, cobra.Distilled, cobra.DistilledVectors, cobra.Report):
        methods = [name for name, _ in inspect.getmembers(own, inspect.isroutine) if not name.startswith("_")]
        assert methods and not [name for name in methods if f'id="cobra.{own.__name__}.{name}"' not in reference]

    assert "<mfrac>" in pages[tmp_path / "nbs/theory/fairdd_vs_cobra.html"]
    prose = {path.name: re.sub(r"<(code|pre|script)\b.*?</\1>", "", text, flags=re.S) for path, text in pages.items()}
    assert not [name for name, text in prose.items() if re.search(r"\$\$|\\[(\[]|```", text)], "Not typeset."

    index = json.loads((tmp_path / "search/search_index.json").read_text())
    assert any(entry["location"] == "reference.html#cobra.distill" for entry in index["docs"])


def test_the_reference_gives_each_parameter_its_own_default():
    extensions = griffe.load_extensions(str(ROOT / "docs/docstrings.py"))
    package = griffe.load("cobra", search_paths=[ROOT], extensions=extensions)
    public = [
        package[name] for name in [*cobra.__all__, *(f"experiments.{name}" for name in cobra.experiments.__all__)]
    ]
    methods = [method for own in public if own.is_class for method in own.all_members.values() if method.is_function]
    shown = {}
    for call in [*public, *methods]:
        sections = call.docstring.parse("numpy", warnings=False) if call.docstring else []
        for parameter in [own for part in sections if part.kind.value == "parameters" for own in part.value]:
            if parameter.name in call.parameters and not parameter.name.startswith("*"):
                true, default = str(call.parameters[parameter.name].default), str(parameter.default)
                stated = re.search(rf"^{parameter.name} : .*, default ", call.docstring.value, re.MULTILINE)
                assert default.strip("'\"") == true.strip("'\"") or (true == "None" and stated), (
                    call.path,
                    parameter.name,
                )
                shown[call.name, parameter.name] = f"{parameter.annotation} = {default}"
    assert shown["from_csv", "size"].endswith("= 32") and "Backbone subclass" in shown["distill", "backbone"]
