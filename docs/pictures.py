"""Draw the tutorials' pictures anew, by running the code on their pages."""

import contextlib
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parent

with contextlib.chdir(DOCS / "images"):
    for page in sorted(DOCS.glob("tutorial-*.md")):
        blocks = re.findall(
            r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
        )
        exec("\n".join(blocks), {})
