"""Print pip requirements that pin each required dependency to the oldest version it declares."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
for requirement in project["project"]["dependencies"]:
    bound = re.match(r"([\w.-]+)[^;]*>=\s*([\w.]+)", requirement)
    if bound is None:
        sys.exit(f"the dependency {requirement!r} has no lower bound of the form >=")
    print(f"{bound[1]}=={bound[2]}")
