"""Lay the package out under its own name, so that an editor can follow an import.

An editable install maps the four top-level folders onto `fedlogit` as Python runs, which no editor
sees. These are links to whole folders, so a file that is added later is found at once. Run it with
the Python of the environment that the editor uses.
"""

import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SUBPACKAGES = "common", "coordinator", "worker"


def link_package(root: Path, environment: Path, site_packages: Path) -> None:
    # Not in site-packages itself, where an installer could write through the link.
    folder = environment / "linked"
    folder.mkdir(exist_ok=True)
    links = {root / "app" / name: Path("..", name) for name in SUBPACKAGES}
    for link, target in (links | {folder / "fedlogit": root / "app"}).items():
        link.unlink(missing_ok=True)
        link.symlink_to(target, target_is_directory=True)
    (site_packages / "fedlogit-linked.pth").write_text(f"{folder}\n")


if __name__ == "__main__":
    if sys.prefix == sys.base_prefix:
        sys.exit("run this with the Python of a virtual environment")
    link_package(ROOT, Path(sys.prefix), Path(sysconfig.get_path("purelib")))
