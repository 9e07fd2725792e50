"""Print pip constraints that pin each requirement in pyproject.toml to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"].values()
requirements = [*project["dependencies"], *(line for extra in extras for line in extra)]
bounds = (re.match(r"([\w.-]+)(?:\[.*\])?\s*>=\s*([\w.]+)", line) for line in requirements)
print(*sorted({f"{bound[1]}=={bound[2]}" for bound in bounds if bound}), sep="\n")
