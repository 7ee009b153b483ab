#!/bin/sh
# Run fedlogit on conda-forge's Windows Python under Wine. Needs wine, micromamba and RabbitMQ.
# The Python and Wine's files take about 2 GB, and are kept in $WINE_ROOT.
set -eu
cd "$(dirname "$0")/.."
root=${WINE_ROOT:-$HOME/.cache/fedlogit/wine}
for program in wine micromamba; do
    command -v $program >/dev/null || { echo "error: install $program first" >&2 && exit 1; }
done

[ -e "$root/python/python.exe" ] || micromamba create --quiet --yes --prefix "$root/python" \
    --platform win-64 --channel conda-forge python=3.12
# Its scripts for the shell are not run across systems, and conda would put pure wheels in lib/.
packages="$root/python/Lib/site-packages"
.venv/bin/uv pip install --quiet --target "$packages" --python-platform windows \
    --python-version 3.12 --only-binary :all: --constraint constraints.txt \
    --reinstall-package fedlogit --no-binary fedlogit .
cp tests/windows/sitecustomize.py "$packages"

export WINEPREFIX="$root/prefix" WINEDEBUG=-all FEDLOGIT_WINDOWS_PYTHON="$root/python/python.exe"
wine reg add 'HKCU\Software\Wine' /v Version /d win10 /f >/dev/null 2>&1
trap 'wineserver --kill 2>/dev/null || true' EXIT
.venv/bin/pytest -q tests/windows "$@"
