"""MkDocs hook: search that also works in a site opened from the disk.

There a browser neither fetches the index nor starts a worker from a file, so both are written
into scripts. The theme's own `offline` plugin would load a script from the network for this.
"""

import json
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority

SCRIPT = "search/from_disk.js"
FROM_DISK = """if (location.protocol === "file:") {
  const source = URL.createObjectURL(new Blob([%s], { type: "text/javascript" }));
  window.Worker = class extends Worker {
    constructor() { super(source); }
  };
}
"""


def on_config(config: MkDocsConfig) -> None:
    config.extra["polyfills"] = [SCRIPT]  # which the theme loads before its own script


@event_priority(-100)  # after the index is written
def on_post_build(config: MkDocsConfig) -> None:
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text("utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", "utf-8")
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    (site / SCRIPT).write_text(FROM_DISK % json.dumps(worker.read_text("utf-8")), "utf-8")
