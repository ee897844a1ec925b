"""Print pip constraints that hold each dependency to its lower bound:  python scripts/lowest.py [NAME==VERSION]…

An argument replaces the pin of that name.
"""

import re
import sys
import tomllib
from pathlib import Path


def lowest_versions(pyproject: Path) -> dict[str, str]:
    project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
    requirements = list(project["dependencies"])
    for extra in project["optional-dependencies"].values():
        requirements += extra
    versions = {}
    for requirement in requirements:
        match = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)(?:,.*)?", requirement)
        if not match:
            raise SystemExit(f"{requirement}: write it as NAME>=VERSION, so that its lowest version can be tested")
        versions[match[1]] = match[2]
    return versions


def main() -> None:
    versions = lowest_versions(Path(__file__).parent.parent / "pyproject.toml")
    for pin in sys.argv[1:]:
        name, version = pin.split("==")
        versions[name] = version
    for name, version in versions.items():
        print(f"{name}=={version}")


if __name__ == "__main__":
    main()
