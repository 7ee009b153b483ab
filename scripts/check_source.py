"""Run mypy and the import rule on the package in its installed shape.

Neither tool follows setuptools' folder mapping, so both read a tree of symbolic links.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import grimp

ROOT = Path(__file__).resolve().parent.parent
FOLDERS = {"app": "", "common": "common", "worker": "worker", "coordinator": "coordinator"}


def link_tree(root: Path, shape: Path) -> None:
    shutil.rmtree(shape / "fedlogit", ignore_errors=True)
    for folder, package in FOLDERS.items():
        for source in (root / folder).rglob("*.py"):
            link = shape / "fedlogit" / package / source.relative_to(root / folder)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(source)


def layer(module: str) -> str:
    name = [*module.split("."), ""][1]
    return name if name in FOLDERS else "app"


def forbidden_imports(shape: Path) -> list[str]:
    """Only app may import from a layer other than its own and common."""
    sys.path.insert(0, str(shape))
    graph = grimp.build_graph("fedlogit", cache_dir=None)
    return [
        f"{module} may not import {target}"
        for module in sorted(graph.modules)
        for target in sorted(graph.find_modules_directly_imported_by(module))
        if layer(module) != "app" and layer(target) not in (layer(module), "common")
    ]


def main(root: Path) -> int:
    shape = root / ".shape"
    link_tree(root, shape)
    faults = forbidden_imports(shape)
    print("\n".join(faults) or "The import rule holds.", flush=True)
    mypy = [sys.executable, "-m", "mypy", "--config-file", str(ROOT / "pyproject.toml")]
    return subprocess.call([*mypy, "-p", "fedlogit"], cwd=shape) or bool(faults)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve() if sys.argv[1:] else ROOT))
