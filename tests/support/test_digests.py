"""A function is known by what it does, wherever it was defined."""

import importlib
import pickle
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torchvision import transforms

from cobra.support.digests import digest_of, pickled


def scaled(factor):
    return lambda real, distance: distance(real.barycenter() * factor)


def linear(weight):
    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(layer.weight, weight)
    return layer


def defined(source, name="f"):
    exec(source, scope := {"__name__": "a notebook"})
    return scope[name]


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, real, distance):
        return distance(real.barycenter() * self.factor)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: scaled(torch.tensor([n])),
        lambda n: scaled({"weights": [n]}),
        lambda n: scaled(scaled(n)),
        lambda n: partial(scaled, factor=n),
        lambda n: Scaled(n),
        lambda n: scaled(linear(n)),
        lambda n: scaled(transforms.Compose([transforms.Resize(n)])),
        lambda n: scaled(pd.DataFrame({"a": [n]})),
        lambda n: scaled(np.full(2000, 1.0) * (np.arange(2000) == 1000) * n),
        lambda n: scaled(Path(str(n))),
        lambda n: scaled(cache(scaled(n))),
        lambda n: defined(f"def f({'a, b' if n == 1 else 'b, a'}): return a - b"),
        lambda n: defined(f"def f(a): return sorted(a, {'key' if n == 1 else 'reverse'}=None)"),
        lambda n: defined(f"class f:\n    @staticmethod\n    def g(): return {n}"),
        lambda n: defined(f"class f:\n    @property\n    def g(self): return {n}"),
        lambda n: defined(f"import torch\n@torch.no_grad()\ndef f(): return {n}"),
        lambda n: Scaled(n).__call__,
        lambda n: eval("lambda: WEIGHT", {"WEIGHT": n, "__name__": "a notebook"}),
    ],
)
def test_a_function_is_known_by_all_that_it_reads(make):
    assert digest_of(make(1)) == digest_of(make(1)) != digest_of(make(2))


def test_a_cell_and_a_file_give_one_hash():
    body = "def f(x):\n    if x:\n        return np.mean(x)\n    return [np.sum(y) for y in x]"
    exec(body, cell := {"np": np, "__name__": "__main__", "mean": "a variable that shares an attribute's name"})
    assert digest_of(cell["f"]) == digest_of(defined(f"import numpy as np\n{body}"))


def test_a_helper_in_another_file_counts_and_travels_as_it_was(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    digests, sent = set(), []
    for value in (1, 2):
        (tmp_path / "helpers.py").write_text(f"def helper(): return {value}")
        monkeypatch.delitem(sys.modules, "helpers", raising=False)
        importlib.invalidate_caches()
        function = defined("import helpers\ndef f(): return helpers.helper()")
        digests.add(digest_of(function))
        sent.append(pickled(function))
    assert len(digests) == 2 and pickle.loads(sent[1])() == 2
    load = "import pickle, sys; print(pickle.load(sys.stdin.buffer)())"
    assert (
        subprocess.run([sys.executable, "-c", load], input=sent[0], cwd=tmp_path, capture_output=True).stdout.strip()
        == b"1"
    )


@pytest.fixture
def own_files(tmp_path, monkeypatch):
    """A function that writes a user's files anew, as if for a new process."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in [name for name in sys.modules if name.startswith("my_")]:
            del sys.modules[name]
        importlib.invalidate_caches()

    def write(value):
        files = {
            "my_values.py": f"VALUE = {value}",
            "my_relay.py": "def get():\n    from my_values import VALUE\n    return VALUE",
            "my_package/__init__.py": "",
            "my_package/values.py": f"VALUE = {value}",
            "my_package/relay.py": "def get():\n    from . import values\n    return values.VALUE",
            "my_folder/values.py": f"VALUE = {value}",
        }
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        forget()

    yield write
    forget()


@pytest.mark.parametrize(
    "body",
    [
        "from my_values import VALUE; return VALUE",
        "import my_values as other; return other.VALUE",
        "import my_values; return getattr(my_values, 'VALUE')",
        "import importlib; return importlib.import_module('my_values').VALUE",
        "def inner():\n        from my_values import VALUE\n        return VALUE\n    return inner()",
        "from my_relay import get; return get()",
        "import my_package.values; return my_package.values.VALUE",
        "from my_package import values; return values.VALUE",
        "from my_package.relay import get; return get()",
        "from my_folder.values import VALUE; return VALUE",
        "try:\n        import my_gone\n    except ImportError:\n        from my_values import VALUE\n    return VALUE",
    ],
)
def test_an_import_in_the_body_counts_and_travels_as_it_was(body, own_files):
    function = defined(f"def f():\n    {body}")
    own_files(1)
    before = digest_of(function)
    sent = pickled(function)
    assert function() == 1 and digest_of(function) == before  # a call changes nothing
    own_files(1)
    assert digest_of(function) == before
    own_files(2)
    assert digest_of(function) != before and function() == 2
    own_files(2)
    assert pickle.loads(sent)() == 1


def test_a_library_that_a_function_imports_is_not_imported_for_its_hash(monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    digest_of(defined("def f():\n    import colorsys"))
    assert "colorsys" not in sys.modules
