"""Gather the manual's pages from the repository, and put them in order.

The site has the repository's own tree, so a relative link that works in a clone works here too. A notebook becomes a
page, a folder's README.md becomes its index, and any other file is taken along if a page links to it.
"""

import posixpath
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from markdown.extensions.toc import slugify
from mkdocs.structure.files import File, Files, InclusionLevel
from notebooks import OUTPUT, as_it_is, fenced, markdown_of

ROOT = Path(__file__).parents[1]
# Each section of the menu, as patterns. A page stands where it is first matched.
SECTIONS = {
    "Home": ["README.md", "nbs/index.ipynb", "CHANGELOG.md", "CONTRIBUTING.md"],
    "Learn": {
        "": ["nbs/learn/README.md", "nbs/learn/*.ipynb", "nbs/your_data.ipynb"],
        "Further": ["nbs/theory/*.ipynb", "nbs/intersections.ipynb", "nbs/rows.ipynb", "nbs/pretrained.ipynb"],
    },
    "Guide": ["nbs/guide/your-data.md", "nbs/guide/extending.md", "nbs/guide/*.md"],
    "Reference": ["docs/reference.md"],
    "Results": {
        "": [
            "nbs/report.ipynb",
            "paper_figures/README.md",
            "paper_figures/published/fast/README.md",
            "paper_figures/published/*/README.md",
        ],
        "Tables": ["nbs/table*.ipynb"],
        "Figures": ["nbs/figure*.ipynb"],
        "Studies": ["nbs/*.ipynb"],
    },
}
LIBRARY = ["method", "backbones", "distillation", "evaluation", "data", "sets", "settings"]  # then the rest
SEARCH_BOOSTS = {"nbs/learn/": 4, "nbs/guide/": 3, "reference.md": 3, "nbs/lib/": 0.5, "paper_figures/": 0.1}
AS_TEXT = {".py": "python", ".toml": "toml", ".ini": "ini", ".cff": "yaml", ".txt": "text", "": "text"}
CODE_OR_LINK = re.compile(r"(?P<ticks>`+).+?(?P=ticks)|\]\((?P<path>[^\s()#:]*)(#(?P<anchor>[^\s()]*))?\)", re.DOTALL)


def name_of(path: Path) -> str:
    """Where a file or folder of the repository lies in the site's sources."""
    name = path.relative_to(ROOT).as_posix().removeprefix("docs/")
    if path.is_dir():
        return f"{name}/README.md"
    if path.suffix == ".ipynb":
        return name.removesuffix(".ipynb") + ".md"
    return f"{name}.md" if path.suffix in AS_TEXT else name


def _in_order(paths: Any) -> list[Path]:
    """Sorted, with table2 before table10."""
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(4), str(path)))


def _entries(folder: Path) -> list[Path]:
    first = [folder / name for name in LIBRARY] if folder == ROOT / "nbs/lib" else []
    rest = _in_order(path for path in folder.iterdir() if not path.name.startswith((".", "__")))
    return list(dict.fromkeys(first + rest))


def _listing(folder: Path) -> str:
    """An index for a folder that has none: its files, each with its summary line if it has one."""
    lines = [f"# {folder.relative_to(ROOT).as_posix()}", ""]
    for path in _entries(folder):
        summary = re.search(r"^> (.*)", markdown_of(path), re.MULTILINE) if path.suffix == ".ipynb" else None
        lines.append(f"- [`{path.name}`]({path.name})" + (f": {summary[1]}" if summary else ""))
    return "\n".join(lines)


def _text_of(path: Path) -> str:
    if path.is_dir():
        return _text_of(path / "README.md") if (path / "README.md").exists() else _listing(path)
    if path.suffix == ".ipynb":
        return markdown_of(path)
    text = path.read_text(encoding="utf-8")
    return text if path.suffix == ".md" else f"# {path.name}\n\n{fenced(text, AS_TEXT[path.suffix])}"


def _page(path: Path, linked: list[Path]) -> str:
    """The Markdown for `path`, with its links pointing at pages. Their targets are added to `linked`."""

    def relink(found: re.Match[str]) -> str:
        folder = path if path.is_dir() else path.parent
        target = (folder / unquote(found["path"])).resolve() if found["path"] else path
        if found["ticks"] or not target.exists():  # MkDocs reports a link to nothing
            return found[0]
        linked.append(target)
        address = posixpath.relpath(name_of(target), posixpath.dirname(name_of(path)) or ".")
        anchor = found["anchor"]
        if anchor and target.suffix == ".ipynb":  # Jupyter's anchors keep capitals and punctuation
            anchor = slugify(unquote(anchor), "-")
        return f"]({address}#{anchor})" if anchor else f"]({address})"

    return CODE_OR_LINK.sub(relink, _text_of(path))


def _menu(section: Any, listed: list[Path]) -> list[Any]:
    """The menu for a part of `SECTIONS`, or for a folder. Its pages are added to `listed`."""
    if isinstance(section, dict):
        parts = {title: _menu(part, listed) for title, part in section.items()}
        return parts.pop("", []) + [{title: part} for title, part in parts.items() if part]
    if isinstance(section, Path):
        listed += (pages := [section, *(path for path in _entries(section) if path.suffix == ".ipynb")])
        folders = [path for path in _entries(section) if path.is_dir()]
        return [*map(name_of, pages), *({path.name: _menu(path, listed)} for path in folders)]
    matched = dict.fromkeys(path for pattern in section for path in _in_order(ROOT.glob(pattern)))
    listed += (pages := [path for path in matched if path not in listed])
    return list(map(name_of, pages))


def on_config(config: Any) -> None:
    fence = {"name": OUTPUT, "class": OUTPUT, "format": as_it_is}
    config.mdx_configs["pymdownx.superfences"] = {"custom_fences": [fence]}


def on_files(files: Files, config: Any) -> None:
    paths: list[Path] = []
    config.nav = _menu(SECTIONS | {"Source": ROOT / "nbs/lib"}, paths)
    in_menu = set(paths)
    for path in paths:  # which grows as pages link to more
        if files.get_file_from_path(name := name_of(path)):
            continue
        source = {"content": _page(path, paths)} if name.endswith(".md") else {"abs_src_path": str(path)}
        inclusion = InclusionLevel.INCLUDED if path in in_menu else InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, name, inclusion=inclusion, **source))


def on_page_markdown(_: str, page: Any, **__: Any) -> None:
    for prefix, boost in SEARCH_BOOSTS.items():
        if page.file.src_uri.startswith(prefix):
            page.meta["search"] = {"boost": boost}


def on_page_content(html: str, **_: Any) -> str:
    return re.sub(
        r"<td>(?=(<strong>)?([-+\d=]|yours|this package|the paper|C-F?MNIST|CIFAR)[^<]{0,24}<)",
        '<td class="number">',
        html,
    )


def on_nav(nav: Any, **_: Any) -> None:
    nav.homepage = nav.pages[0]  # or the logo would link to a folder, which needs a server
