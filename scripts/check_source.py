"""Run mypy and the import rules on the package in its installed shape.

Neither tool follows setuptools' folder mapping, so both read a tree of symbolic links.
"""

import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOLDERS = {"app": "", "common": "common", "worker": "worker", "coordinator": "coordinator"}


def link_tree(root: Path, shape: Path) -> None:
    shutil.rmtree(shape / "fedlogit", ignore_errors=True)
    for folder, package in FOLDERS.items():
        for source in (root / folder).rglob("*.py"):
            link = shape / "fedlogit" / package / source.relative_to(root / folder)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(source)


def main(root: Path) -> int:
    shape = root / ".shape"
    link_tree(root, shape)
    settings = str(ROOT / "pyproject.toml")
    linter = "from importlinter.cli import lint_imports_command as run; run()"
    checks = [
        ["-c", linter, settings, "--no-cache", "--no-logo"],
        ["-m", "mypy", "--config-file", settings, "-p", "fedlogit"],
    ]
    return max(subprocess.call([sys.executable, *check], cwd=shape) for check in checks)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve() if sys.argv[1:] else ROOT))
