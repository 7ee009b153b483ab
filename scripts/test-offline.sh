#!/bin/sh
# Install from a folder of wheels with no network, and run a plan outside the checkout.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
.venv/bin/python scripts/make_wheels.py "$work/wheels"
.venv/bin/python -m venv "$work/env"
cd "$work"
cat >plan.toml <<'PLAN'
name = "offline"
purpose = "To try the installed copy"
[analyses.main]
formula = "died ~ age + sex"
PLAN

# A new network namespace has no route to anywhere.
offline() { unshare --map-root-user --net "$@"; }
install() {
    offline env/bin/pip install --quiet --no-index --find-links wheels --require-hashes \
        --requirement wheels/requirements.txt
}

wheel=$(ls wheels/fedlogit-*.whl)
cp "$wheel" whole
echo changed >>"$wheel"
if install 2>/dev/null; then
    echo "error: a changed wheel was installed" >&2
    exit 1
fi
mv whole "$wheel"
install
offline env/bin/fedlogit demo --write data >/dev/null
offline env/bin/fedlogit run plan.toml data/*.csv --report paper.docx | grep "1 of 1 analyses"
echo "The offline install works."
