"""After `make`, an import can be followed by the files alone, as an editor follows it."""

import runpy
from pathlib import Path

from support.data import ROOT


def test_every_subpackage_is_where_its_name_says_and_so_is_a_later_file(tmp_path):
    link_package = runpy.run_path(ROOT / "scripts" / "link_package.py")["link_package"]
    for folder in "app", "common", "coordinator", "worker", "env":
        (tmp_path / folder).mkdir()
    for _ in range(2):
        link_package(tmp_path, tmp_path / "env", tmp_path / "env")
    (entry,) = (tmp_path / "env").glob("*.pth")
    package = Path(entry.read_text().strip()) / "fedlogit"
    for folder in "app", "common", "coordinator", "worker":
        (later := tmp_path / folder / "later.py").touch()
        assert (package / folder.replace("app", "") / "later.py").samefile(later)
