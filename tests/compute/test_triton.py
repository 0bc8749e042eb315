"""The kernels that a GPU would run, compiled for real cards and interpreted on the CPU. See triton_kernels.py."""

import json
import subprocess
import sys
from pathlib import Path

from fake_gpu import needs_cuda_build


def findings(step, folder):
    script = Path(__file__).parents[1] / "triton_kernels.py"
    done = subprocess.run([sys.executable, script, step, folder], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / f"{step}.json").read_text())


@needs_cuda_build
def test_the_kernels_compile_for_three_generations_and_agree_with_eager(tmp_path):
    compiled = findings("compile", tmp_path)
    assert len(compiled["kernels"]) == 15
    for name, sizes in compiled["kernels"].items():
        assert isinstance(sizes, list) and min(sizes) > 0, (name, sizes)
    assert "not supported in this architecture" in compiled["planted"]  # a type that sm_75 lacks

    errors = findings("interpret", tmp_path)
    assert len(errors["kernels"]) == 6
    for name, error in errors["kernels"].items():
        assert error < (1e-2 if "bfloat16" in name else 1e-5), name
    assert errors["planted"] > 0.1  # a gradient that is not shared among its window
