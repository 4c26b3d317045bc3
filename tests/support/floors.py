"""Prints pip constraints that hold each dependency at the lowest version we declare."""

import re
import tomllib
from pathlib import Path

_PYPROJECT = Path(__file__).parents[2] / "pyproject.toml"
_TOOLS = ("dev", "bench")


def pins(project):
    """What users install must have a floor. A tool is pinned only if it has one."""
    groups = {"dependencies": project["dependencies"], **project["optional-dependencies"]}
    floors = {}
    for group, requirements in groups.items():
        for requirement in requirements:
            wanted = requirement.partition(";")[0]
            name, floor = re.match(r"[\w.-]+", wanted)[0], re.search(r">= *([\w.]+)", wanted)
            if not floor and group not in _TOOLS:
                raise ValueError(f"{name} in {group} has no floor")
            if floor and floors.setdefault(name, floor[1]) != floor[1]:
                raise ValueError(f"{name} has two floors, {floors[name]} and {floor[1]}")
    return [f"{name}=={floor}" for name, floor in sorted(floors.items())]


def declared():
    return tomllib.loads(_PYPROJECT.read_text("utf-8"))["project"]


if __name__ == "__main__":
    print("\n".join(pins(declared())))
