"""Lets the pages link as in the repository, where the README and the code lie above them."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parent.parent
PAGES = {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages at the top of the repository, and the code that pages may link to."""
    code = (*ROOT.glob("examples/*.py"), *ROOT.glob("torch_subspace_qn/**/*.py"))
    added = PAGES | {(name := path.relative_to(ROOT).as_posix()): name for path in code}
    for name, source in added.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point the links to where those files are in the site, which has no folder of docs."""
    folder = "docs/" if page.file.src_uri in PAGES else r"\.\./"
    return re.sub(rf"\]\({folder}", "](", markdown).replace("](README.md", "](index.md")
