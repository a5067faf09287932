"""Runs the code of the README and the tutorials.

`make tutorials` runs it at full size, and writes the outputs and the pictures into the pages.
"""

import contextlib
import io
import logging
import re
import shutil
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = ("README.md", "docs/tutorial.md", "docs/curve-fits.md", "docs/equations.md")
# A block of code, and the block of its output if one follows at once.
BLOCK = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.S)


def run(text):
    """Yield each block of a page with what it prints. All blocks share their variables."""
    variables, logger = {"__name__": "__main__"}, logging.getLogger("torch_subspace_qn")
    handlers, level, stream = logger.handlers[:], logger.level, io.StringIO()
    try:
        for block in BLOCK.finditer(text):
            start = stream.tell()
            with contextlib.redirect_stdout(stream):
                exec(block["code"], variables)
            yield block, stream.getvalue()[start:], variables
    finally:
        logger.handlers[:] = handlers
        logger.setLevel(level)


def main():
    import os

    import torch

    torch.set_num_threads(1)
    for page in PAGES:
        text = (ROOT / page).read_text()
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            torch.set_default_dtype(torch.float32)
            for block, output, _ in reversed(list(run(text))):
                if block["output"] is not None:
                    text = text[: block.start("output")] + output + text[block.end("output") :]
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, ROOT / "docs" / "images")
            os.chdir(ROOT)
        (ROOT / page).write_text(text)


if __name__ == "__main__":
    main()
