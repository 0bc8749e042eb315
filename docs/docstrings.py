"""Spell two forms of numpydoc so that the reference shows them rightly.

Griffe gives all parameters of one line the default of the first, and takes the first of `{choices}` for the default.
"""

import re
from typing import Any

import griffe

SHARED_LINE = re.compile(r"^(?P<names>\**\w+(?:, \**\w+)+)(?P<rest>(?: : .*)?(?:\n    .*)+)", re.MULTILINE)
CHOICES = re.compile(r"(?<= : )\{(.+?)\}")


class PlainParameters(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = CHOICES.sub(r"one of \1", obj.docstring.value)
            obj.docstring.value = SHARED_LINE.sub(
                lambda line: "\n".join(name + line["rest"] for name in line["names"].split(", ")), text
            )
