"""Gather the manual's pages from the repository, and put them in order.

The site has the repository's own tree, so a relative link that works in a clone works here too. A notebook becomes a
page, a folder's README.md becomes its index, and any other file is taken along if a page links to it.
"""

import posixpath
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote

from markdown.extensions.toc import slugify
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.nav import Navigation
from mkdocs.structure.pages import Page
from notebooks import OUTPUT, as_it_is, fenced, markdown_of

ROOT = Path(__file__).parents[1]
# Each section of the menu, as patterns. A page stands where it is first matched.
SECTIONS = {
    "Home": ["README.md", "nbs/index.ipynb", "CHANGELOG.md", "CONTRIBUTING.md"],
    "Learn": {
        "": ["nbs/learn/README.md", "nbs/learn/*.ipynb", "nbs/your_data.ipynb", "nbs/no_groups.ipynb"],
        "Further": ["nbs/theory/*.ipynb", "nbs/intersections.ipynb", "nbs/rows.ipynb", "nbs/pretrained.ipynb"],
    },
    "Guide": ["nbs/guide/your-data.md", "nbs/guide/groups.md", "nbs/guide/extending.md", "nbs/guide/*.md"],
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

Menu = list[object]  # each item is a page's name, or {title: Menu}


def name_of(path: Path) -> str:
    """Where a file or folder of the repository lies in the site's sources."""
    name = path.relative_to(ROOT).as_posix().removeprefix("docs/")
    if path.is_dir():
        return f"{name}/README.md"
    if path.suffix == ".ipynb":
        return name.removesuffix(".ipynb") + ".md"
    return f"{name}.md" if path.suffix in AS_TEXT else name


def _in_order(paths: Iterable[Path]) -> list[Path]:
    """Sort `paths` so that table2 comes before table10."""

    def with_padded_numbers(path: Path) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(4), str(path))

    return sorted(paths, key=with_padded_numbers)


def _entries(folder: Path) -> list[Path]:
    """List a folder in the order of the menu."""
    first = []
    if folder == ROOT / "nbs/lib":
        first = [folder / name for name in LIBRARY]
    visible = _in_order(path for path in folder.iterdir() if not path.name.startswith((".", "__")))
    return first + [path for path in visible if path not in first]


def _listing(folder: Path) -> str:
    """Write an index for a folder that has none. It lists the files, and gives each notebook's summary line."""
    lines = [f"# {folder.relative_to(ROOT).as_posix()}", ""]
    for path in _entries(folder):
        line = f"- [`{path.name}`]({path.name})"
        if path.suffix == ".ipynb":
            summary = re.search(r"^> (.*)", markdown_of(path), re.MULTILINE)
            if summary:
                line += f": {summary[1]}"
        lines.append(line)
    return "\n".join(lines)


def _text_of(path: Path) -> str:
    """Return the Markdown for a folder, a notebook, a page or a source file."""
    if path.is_dir():
        if (path / "README.md").exists():
            return _text_of(path / "README.md")
        return _listing(path)
    if path.suffix == ".ipynb":
        return markdown_of(path)
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return text
    return f"# {path.name}\n\n{fenced(text, AS_TEXT[path.suffix])}"


def _page(path: Path, linked: list[Path]) -> str:
    """Return the Markdown for `path`, with its links pointing at pages. Their targets are added to `linked`."""
    folder = path if path.is_dir() else path.parent

    def relink(found: re.Match[str]) -> str:
        if found["ticks"]:  # this is code, which may only look like a link
            return found[0]
        target = path
        if found["path"]:
            target = (folder / unquote(found["path"])).resolve()
        if not target.exists():  # MkDocs will report it
            return found[0]
        linked.append(target)
        address = posixpath.relpath(name_of(target), posixpath.dirname(name_of(path)) or ".")
        anchor = found["anchor"]
        if not anchor:
            return f"]({address})"
        if target.suffix == ".ipynb":  # Jupyter's anchors keep capitals and punctuation
            anchor = slugify(unquote(anchor), "-")
        return f"]({address}#{anchor})"

    return CODE_OR_LINK.sub(relink, _text_of(path))


def _folder_menu(folder: Path, listed: list[Path]) -> Menu:
    """Return the menu for a folder's index, notebooks and subfolders. Its pages are added to `listed`."""
    entries = _entries(folder)
    pages = [folder] + [path for path in entries if path.suffix == ".ipynb"]
    listed.extend(pages)
    menu: Menu = [name_of(page) for page in pages]
    for path in entries:
        if path.is_dir():
            menu.append({path.name: _folder_menu(path, listed)})
    return menu


def _menu(section: object, listed: list[Path]) -> Menu:
    """Return the menu for a part of `SECTIONS`. Its pages are added to `listed`, and none is listed twice."""
    menu: Menu = []
    if isinstance(section, dict):
        for title, part in section.items():
            submenu = _menu(part, listed)
            if title == "":  # these pages stand directly in the section
                menu.extend(submenu)
            elif submenu:
                menu.append({title: submenu})
    elif isinstance(section, list):
        for pattern in section:
            for path in _in_order(ROOT.glob(pattern)):
                if path not in listed:
                    listed.append(path)
                    menu.append(name_of(path))
    return menu


def on_config(config: MkDocsConfig) -> None:
    fence = {"name": OUTPUT, "class": OUTPUT, "format": as_it_is}
    config.mdx_configs["pymdownx.superfences"] = {"custom_fences": [fence]}


def on_files(files: Files, config: MkDocsConfig) -> None:
    paths: list[Path] = []
    menu = _menu(SECTIONS, paths)
    menu.append({"Source": _folder_menu(ROOT / "nbs/lib", paths)})
    config.nav = menu
    in_menu = set(paths)

    for path in paths:  # the list grows during this loop, as pages link to more files
        name = name_of(path)
        if files.get_file_from_path(name):
            continue
        inclusion = InclusionLevel.INCLUDED if path in in_menu else InclusionLevel.NOT_IN_NAV
        if name.endswith(".md"):
            files.append(File.generated(config, name, content=_page(path, paths), inclusion=inclusion))
        else:
            files.append(File.generated(config, name, abs_src_path=str(path), inclusion=inclusion))


def on_page_markdown(_: str, page: Page, **__: object) -> None:
    for prefix, boost in SEARCH_BOOSTS.items():
        if page.file.src_uri.startswith(prefix):
            page.meta["search"] = {"boost": boost}


def on_page_content(html: str, **_: object) -> str:
    """Mark the short cells of result tables, so that the style sheet can set them as numbers."""
    return re.sub(
        r"<td>(?=(<strong>)?([-+\d=]|yours|this package|the paper|C-F?MNIST|CIFAR)[^<]{0,24}<)",
        '<td class="number">',
        html,
    )


def on_nav(nav: Navigation, **_: object) -> None:
    nav.homepage = nav.pages[0]  # or the logo would link to a folder, which needs a server
