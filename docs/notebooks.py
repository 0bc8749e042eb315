"""A notebook as a Markdown page, from its stored outputs. Nothing is executed."""

import html
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

OUTPUT = "output"  # the language of a fenced block that holds ready-made HTML
DIRECTIVE = re.compile(r"^#\| *(\w+) *(.*)\n?", re.MULTILINE)
COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


def fenced(text: str, language: str, title: str = "") -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    options = f'title="{title}"' if title else 'data-search-exclude=""'  # examples would drown what search finds
    return f"{fence}{{.{language} {options}}}\n{text.rstrip()}\n{fence}"


def as_it_is(source: str, *_: object, **__: object) -> str:
    """How a block in the language `OUTPUT` is drawn."""
    return f'<div class="output" data-search-exclude>{source}</div>'


def _output(output: dict[str, Any]) -> str:
    data = {kind: "".join(value) for kind, value in output.get("data", {}).items()}
    if "text/markdown" in data:
        return data["text/markdown"]
    if "image/png" in data:
        return fenced(
            f'<img alt="The picture that this code draws" src="data:image/png;base64,{data["image/png"]}">', OUTPUT
        )
    if "text/html" in data:
        # The theme styles only the tables that have no class.
        return fenced(re.sub(r"<style.*?</style>|(?<=<table)[^>]*", "", data["text/html"], flags=re.DOTALL), OUTPUT)
    text = COLOUR_CODE.sub("", data.get("text/plain") or "".join(output.get("text", "")))
    return fenced(f"<pre>{html.escape(text.rstrip())}</pre>", OUTPUT) if text.strip() else ""


def _blocks(cells: list[dict[str, Any]]) -> Iterator[str]:
    module = ""
    for cell in cells:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            yield source
            continue
        directives = dict(DIRECTIVE.findall(source))
        code = DIRECTIVE.sub("", source)
        module = directives.get("default_exp", module)
        if directives.keys() & {"export", "exporti"}:
            yield fenced(code, "python", f"cobra/{module.replace('.', '/')}.py")
        elif "parameters" in cell["metadata"].get("tags", []):
            yield fenced(code, "python", "Parameters")
        elif code.strip():
            yield fenced(code, "python")
        yield from map(_output, cell.get("outputs", []))


def markdown_of(path: Path) -> str:
    """The page. Exported cells are headed by their module, which sets them apart from the examples."""
    return "\n\n".join(_blocks(json.loads(path.read_text(encoding="utf-8"))["cells"])) + "\n"
