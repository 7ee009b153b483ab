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
packages="$root/python/Lib/site-packages"
.venv/bin/uv pip install --quiet --target "$packages" --python-platform windows \
    --python-version 3.12 --only-binary :all: --constraint constraints.txt \
    --reinstall-package fedlogit --no-binary fedlogit .
cp tests/windows/sitecustomize.py "$packages"

export WINEPREFIX="$root/prefix" WINEDEBUG=-all FEDLOGIT_WINDOWS_PYTHON="$root/python/python.exe"
wine reg add 'HKCU\Software\Wine' /v Version /d win10 /f >/dev/null 2>&1
# Libraries written in Rust take random bytes from a DLL that Debian 12's Wine 8 lacks. This one only
# passes the call on to Wine's own generator. The linker is in binutils-mingw-w64-x86-64.
random="$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll"
if [ ! -e "$random" ]; then
    printf 'EXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >"$root/random.def"
    x86_64-w64-mingw32-as -o "$root/empty.o" /dev/null
    x86_64-w64-mingw32-ld --shared --entry 0 -o "$random" "$root/empty.o" "$root/random.def"
fi
# NumPy needs functions that only Microsoft's own C runtime has, which came with the Python.
export WINEDLLOVERRIDES="ucrtbase=n,b;winedbg.exe=d"
trap 'wineserver --kill 2>/dev/null || true' EXIT
.venv/bin/pytest -q tests/windows "$@"
