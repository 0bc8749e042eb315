"""Let search work in a site that is opened as files, with no server and no network.

Browsers refuse to start a worker from a file. The theme's remedy is a script from the web, which it leaves out if it is
given one whose name holds `iframe-worker`. Ours starts the search worker from a copy of its text.
"""

import json
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig

SCRIPT = """if (location.protocol === "file:") {
  window.Worker = class extends Worker {
    constructor() { super(URL.createObjectURL(new Blob([SOURCE], {type: "text/javascript"}))); }
  };
}
"""


def on_post_build(config: MkDocsConfig) -> None:
    site = Path(config.site_dir)
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    source = json.dumps(worker.read_text(encoding="utf-8"))
    (site / "iframe-worker.js").write_text(SCRIPT.replace("SOURCE", source), encoding="utf-8")
