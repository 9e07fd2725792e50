import os
from pathlib import Path

import jupytext
from nbformat.v4 import new_markdown_cell

import molarstats

project = "molarstats"
author = "The molarstats developers"
copyright = f"2026, {author}"
release = molarstats.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_execution_excludepatterns = ["pisa.ipynb"]
nb_merge_streams = True
os.environ.pop("MPLBACKEND", None)  # any but the notebook's own would hide the plots
os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"  # the pages need no progress bars
os.environ["TQDM_DISABLE"] = "1"

NOT_RUN = """```{note}
This vignette needs the PISA student file, which is not distributed with molarstats. The page
therefore shows its code without output.
```"""


def write_notebooks(app):
    """Turn the scripts in vignettes/ into notebooks among the site's sources."""
    folder = Path(app.srcdir, "vignettes")
    folder.mkdir(exist_ok=True)
    for script in Path(__file__).parent.parent.glob("vignettes/*.py"):
        notebook, target = jupytext.read(script), folder / f"{script.stem}.ipynb"
        notebook.metadata["kernelspec"] = {"name": "python3", "display_name": "Python 3"}
        notebook.metadata["language_info"] = {"name": "python"}
        if target.name in nb_execution_excludepatterns:
            notebook.cells.insert(1, new_markdown_cell(NOT_RUN))
        jupytext.write(notebook, target)


def setup(app):
    app.connect("builder-inited", write_notebooks)
