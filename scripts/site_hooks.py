"""MkDocs hooks. The pages link to files outside docs/, as plain Markdown can, so those are copied into the site."""

import os
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTER_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"\]\((?!\w+:|#)([^)#\s]+)")


def place_in_site(path):
    name = Path(os.path.relpath(path, ROOT)).as_posix()
    if name.startswith("docs/"):
        return name.removeprefix("docs/")
    return OUTER_PAGES.get(name, f"source/{name}.txt")


def on_files(files, config):
    pages = [*(ROOT / name for name in OUTER_PAGES), *(ROOT / "docs").glob("*.md")]
    linked = {
        (page.parent / link).resolve() for page in pages for link in LINK.findall(page.read_text())
    }
    for path in sorted(linked | set(pages)):
        if path.exists() and ROOT / "docs" not in path.parents:
            listing = "\n".join(sorted(each.name for each in path.glob("[!_]*")))
            content = listing if path.is_dir() else path.read_text()
            files.append(File.generated(config, place_in_site(path), content=content))
    return files


def on_page_markdown(markdown, page, **_):
    folder = ROOT if page.file.src_uri in OUTER_PAGES.values() else ROOT / "docs"
    return LINK.sub(lambda link: f"]({place_in_site((folder / link[1]).resolve())}", markdown)
