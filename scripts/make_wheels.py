"""Fill a folder with what an install with no internet needs: wheels, and a list of their hashes.

    python scripts/make_wheels.py FOLDER [EXTRA ...]

Run it on the same system and Python version as the machine that will install them.
"""

import hashlib
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main(folder: Path, extras: list[str]) -> None:
    if folder.exists() and any(folder.iterdir()):
        sys.exit(f"error: {folder} is not empty")
    wanted = f"{ROOT}[{','.join(extras)}]" if extras else str(ROOT)
    pinned = "--constraint", str(ROOT / "constraints.txt")
    pip = sys.executable, "-m", "pip", "wheel", "--quiet", "--wheel-dir", str(folder)
    subprocess.run([*pip, *pinned, wanted], check=True)
    lines = []
    for wheel in sorted(folder.glob("*.whl")):
        name, version = wheel.name.split("-")[:2]
        lines.append(
            f"{name}=={version} --hash=sha256:{hashlib.sha256(wheel.read_bytes()).hexdigest()}\n"
        )
    (listed := folder / "requirements.txt").write_text("".join(lines))
    print(f"{len(lines)} wheels are in {folder}.")
    print(f"The SHA-256 of {listed.name} is {hashlib.sha256(listed.read_bytes()).hexdigest()}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
