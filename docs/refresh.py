"""Run a page's examples, and rewrite the output and the pictures that follow them.

    python docs/refresh.py README.md docs/tutorial.md docs/guide.md

The prose quotes figures from the output, so reread it wherever the diff shows a change.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib import pyplot

EXAMPLE = re.compile(
    r"```python\n(?P<code>(?:(?!```).)*)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL,
)


def refresh(page: Path) -> None:
    namespace: dict[str, object] = {}

    def rerun(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], namespace)
        if example["picture"]:
            pyplot.savefig(page.parent / example["picture"], dpi=90)
        pyplot.close("all")
        if example["output"] is None:
            return example[0]
        start, end = (position - example.start() for position in example.span("output"))
        lines = printed.getvalue().rstrip().splitlines()
        return example[0][:start] + "".join(f"{x.rstrip()}\n" for x in lines) + example[0][end:]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(EXAMPLE.sub(rerun, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    matplotlib.use("Agg")
    pd.set_option("display.width", 100, "display.max_columns", 20)
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
