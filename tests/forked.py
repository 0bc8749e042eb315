"""Run notebooks without paying for a kernel each.

Most of a short notebook's time goes into starting Python and importing torch. Run as a script, this file does that
once, and then forks for each notebook, which so starts as clean as it would in a kernel of its own. The server itself
computes nothing and never imports cobra.
"""

import atexit
import gc
import json
import os
import subprocess
import sys
import tempfile
import traceback
from importlib import import_module
from pathlib import Path

PRELOADED = ["torch", "torch._dynamo", "torchvision", "pandas", "scipy.stats", "matplotlib.pyplot", "IPython"]
INLINE = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}


class NotebookError(Exception):
    pass


class Server:
    """The tests' side. Use it as a context manager."""

    def __enter__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen([sys.executable, __file__], env=os.environ | INLINE, text=True, **pipes)
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()

    def run(self, cells, cwd):
        """Execute the code `cells` in order. Returns what they showed, as a list of {MIME type: text}."""
        with tempfile.TemporaryDirectory() as folder:
            log, shown = Path(folder, "log"), Path(folder, "shown")
            request = {"cells": cells, "cwd": str(cwd), "environment": os.environ | INLINE, "folder": folder}
            print(json.dumps(request), file=self.process.stdin, flush=True)
            status = self.process.stdout.readline().strip()
            printed = log.read_text(errors="replace") if log.exists() else ""
            if not shown.exists():
                raise NotebookError(f"The notebook ended early, with status {status or 'unknown'}.\n{printed}")
            return [{"text/plain": printed}, *json.loads(shown.read_text())]


def execute(cells, cwd, environment, folder):
    """The forked process's side. It writes `shown` only if every cell ran without an error."""
    from IPython.core.interactiveshell import InteractiveShell
    from IPython.utils.capture import capture_output
    from traitlets.config import Config

    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    log = os.open(Path(folder, "log"), os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.environ.clear()
    os.environ.update(environment, IPYTHONDIR=folder)
    os.chdir(cwd)
    sys.path[0] = ""  # as in a kernel; it was this file's folder

    class Shell(InteractiveShell):
        failed = False

        def showtraceback(self, *args, **kwargs):  # also called when an object fails to display itself
            self.failed = True
            super().showtraceback(*args, **kwargs)

        def enable_gui(self, gui=None):
            pass

    shell = Shell.instance(config=Config(HistoryManager={"enabled": False}), colors="nocolor")
    with capture_output(stdout=False, stderr=False) as captured:
        shell.display_trap.hook = sys.displayhook  # so that a cell's last value is captured too
        for cell in cells:
            if not shell.run_cell(cell, store_history=True).success or shell.failed:
                return
    shown = [output.data for output in captured.outputs]
    Path(folder, "shown").write_text(json.dumps(shown, default=repr))


def serve():
    for name in PRELOADED:
        import_module(name)
    gc.freeze()  # or each child's collector would walk, and so copy, all that was imported
    for line in sys.stdin:
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        try:
            execute(**json.loads(line))
        except BaseException:
            traceback.print_exc()
        finally:
            atexit._run_exitfuncs()  # clears away the notebook's temporary files and workers
            sys.stdout.flush()
            os._exit(0)  # an ordinary exit takes seconds to dismantle torch


if __name__ == "__main__":
    serve()
