"""MkDocs hooks that add the pages from outside docs/, and the tutorials with their output."""

import base64
import logging
import os
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files, InclusionLevel
from nbclient import NotebookClient
from traitlets.config import Config

log = logging.getLogger("mkdocs.tutorials")
ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
TUTORIALS = sorted(DOCS.glob("tutorials/*.ipynb"))
LISTINGS = ("examples/plugins", "examples/fcooper_over_the_air.py", "CITATION.cff")
# Each generated page, and its source
SOURCES = {
    "index.md": ROOT / "README.md",
    "contributing.md": ROOT / "CONTRIBUTING.md",
    "downloads.md": ROOT / "data/README.md",
    "model_card.md": ROOT / "checkpoints/README.md",
    **{f"tutorials/{path.stem}.md": path for path in TUTORIALS},
    **{f"listings/{Path(name).stem}.md": ROOT / name for name in LISTINGS},
}


def on_files(files: Files, config: Any) -> None:
    for page, source in SOURCES.items():
        inclusion = InclusionLevel.INCLUDED
        if source in TUTORIALS:
            text = "\n\n".join(_tutorial(source, files, config))
        elif source.suffix == ".md":
            text = source.read_text()
        else:
            text, inclusion = "\n\n".join(_listing(source)), InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, page, content=text, inclusion=inclusion))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Convert links from the repository's layout to the site's."""
    here = DOCS / page.file.src_uri
    folder = SOURCES.get(page.file.src_uri, here).parent
    pages = {source: DOCS / name for name, source in SOURCES.items()}

    def moved(link: re.Match[str]) -> str:
        target = (folder / link[1]).resolve()
        return Path(os.path.relpath(pages.get(target, target), here.parent)).as_posix()

    markdown = re.sub(r"(?<=\]\()(?!http)([^)#]+)", moved, markdown)
    if page.file.src_uri.startswith("tutorials/"):
        markdown += f"\n\n[Download this notebook]({here.stem}.ipynb)\n"
    return markdown


def _tutorial(path: Path, files: Files, config: Any) -> Iterator[str]:
    """Run the notebook in an empty folder. An error in a cell fails the build."""
    notebook, started = nbformat.read(path, as_version=4), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        no_ports = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})
        NotebookClient(notebook, timeout=600, config=no_ports).execute(cwd=folder)
    log.info("%s ran in %.0f s", path.name, time.monotonic() - started)
    for cell in notebook.cells:
        yield cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
        printed = "".join(
            out.text for out in cell.get("outputs", ()) if out.get("name") == "stdout"
        )
        shown = [out.data for out in cell.get("outputs", ()) if "data" in out]
        printed += "\n".join(data["text/plain"] for data in shown if "image/png" not in data)
        if printed:
            yield f"```text\n{printed.rstrip()}\n```"
        for number, data in enumerate(data for data in shown if "image/png" in data):
            name, picture = (
                f"{path.stem}-{cell.id}-{number}.png",
                base64.b64decode(data["image/png"]),
            )
            files.append(File.generated(config, f"tutorials/{name}", content=picture))
            yield f"[![The picture that this cell draws]({name})]({name})"


def _listing(source: Path) -> Iterator[str]:
    yield f"# {source.relative_to(ROOT)}"
    for path in sorted(source.rglob("*")) if source.is_dir() else [source]:
        if path.suffix in (".py", ".yaml", ".cff"):
            language = "python" if path.suffix == ".py" else "yaml"
            yield f'```{language} title="{path.relative_to(ROOT)}"\n{path.read_text()}```'
