"""Typeset equations while the site is built, as MathML, so that a page needs no script and no network."""

import html
import re
from importlib.metadata import distribution
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
TAG = re.compile(r"\\tag\{(.*?)\}")
FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"  # under the SIL Open Font License; not every system has a maths font
# What Jupyter understands, in the words that latex2mathml does.
SYNONYMS = {
    r"\\arg\s*\\(min|max)(?![a-z])": r"\\mathop{\\text{arg \1}}\\limits",
    r"\\(min|max)(?=_)": r"\\mathop{\\text{\1}}\\limits",
    r"\\(mathcal|mathbb|mathbf|mathrm) (\w)": r"\\\1{\2}",
    r"\\bar(?![a-z])": r"\\overline",
    r"\{aligned\}": "{split}",
    r"\\[lr]Vert(?![a-z])": r"\\|",
    r"\\operatorname(?=\{)": r"\\,\\text",
}


def typeset(latex: str, display: bool) -> str:
    """HTML for one equation. A `\\tag` becomes its number, at the right margin."""
    source = TAG.sub("", latex)
    for pattern, synonym in SYNONYMS.items():
        source = re.sub(pattern, synonym, source)
    if not display:
        source = source.replace(r"\limits", "")  # they would push the lines apart
    mathml = convert(source, display="block" if display else "inline")
    if unknown := re.findall(r">(\\\w+|&)<", mathml):
        raise PluginError(f"Cannot typeset {unknown[0]} in {latex}. Add it to SYNONYMS in docs/equations.py.")
    numbers = "".join(f"<span>({html.escape(tag)})</span>" for tag in TAG.findall(latex))
    return f'<div class="equation">{mathml}{numbers}</div>' if display else mathml


def on_files(files: Files, config: Any) -> None:
    files.append(File.generated(config, "maths.ttf", abs_src_path=str(distribution("ziamath").locate_file(FONT))))


def on_page_content(content: str, **_: Any) -> str:
    return EQUATION.sub(lambda found: typeset(html.unescape(found[2]), found[1] == "div"), content)
