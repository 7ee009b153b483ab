#!/bin/sh
# Run the broker tests on RabbitMQ 4 and Python 3.13, in a Debian 13 root. Needs root on Debian.
# The root takes about 2 GB, and is kept in $DEBIAN_ROOT. Arguments go to pytest.
set -eu
cd "$(dirname "$0")/.."
root=${DEBIAN_ROOT:-$HOME/.cache/fedlogit/debian-13}

fail() {
    echo "error: $1" >&2
    exit 1
}

inside() {
    # The mounts and every process end with the namespace.
    unshare --mount --pid --fork --kill-child --mount-proc="$root/proc" chroot "$root" \
        env -i HOME=/root LANG=C.UTF-8 PATH=/usr/sbin:/usr/bin CI=1 DEBIAN_FRONTEND=noninteractive "$@"
}

[ "$(id -u)" = 0 ] || fail "chroot needs root"
if [ ! -e "$root/.ready" ]; then
    command -v debootstrap >/dev/null || fail "install debootstrap first"
    # shellcheck disable=SC2016
    mirror=${MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1)}
    [ -n "$mirror" ] || fail "apt knows no Debian mirror: run apt-get update, or set MIRROR"
    mkdir -p "$root"
    debootstrap --variant=minbase trixie "$root" "$mirror"
    printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d" # installing starts no service
    chmod +x "$root/usr/sbin/policy-rc.d"
    echo "127.0.0.1 localhost $(hostname)" >"$root/etc/hosts"
    inside apt-get install --quiet --yes --no-install-recommends rabbitmq-server python3-venv
    inside python3 -m venv /venv
    touch "$root/.ready"
fi

rm -rf "$root/source"
mkdir "$root/source"
git ls-files -z --cached --others --exclude-standard |
    tar --null --ignore-failed-read -T - -cf - | tar -C "$root/source" -xf -
# Wheels are fetched out here, where pip has its settings.
.venv/bin/python -m pip download --quiet --python-version 3.13 --only-binary :all: \
    --constraint constraints.txt --dest "$root/wheels" "$root/source[test]"
inside sh -ec '
    cd /source
    /venv/bin/pip install --quiet --no-compile --no-index --find-links /wheels --editable ".[test]"
    dpkg-query --show rabbitmq-server python3
    exec /venv/bin/pytest -m broker "$@"' sh "$@"
