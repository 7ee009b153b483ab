#!/bin/sh
# Install the Debian packages that some tests need, where that takes no password.
# This never fails: a test that lacks its program says so itself.

missing=""
[ -x /usr/lib/rabbitmq/bin/rabbitmq-server ] || command -v rabbitmq-server >/dev/null ||
    missing="rabbitmq-server"
command -v chromium >/dev/null || command -v chromium-browser >/dev/null ||
    command -v google-chrome >/dev/null || missing="$missing chromium"
command -v tinyproxy >/dev/null || missing="$missing tinyproxy-bin"
command -v ip >/dev/null || missing="$missing iproute2"
command -v systemd-analyze >/dev/null || missing="$missing systemd"
# Each of these brings R itself along.
r_packages="jsonlite processx testthat broom survival MASS nnet knitr"
lacking='cat(Filter(function(name) !nzchar(system.file(package = name)), commandArgs(TRUE)))'
r_missing=$(Rscript -e "$lacking" $r_packages 2>/dev/null) || r_missing=$r_packages
for package in $(echo "$r_missing" | tr A-Z a-z); do missing="$missing r-cran-$package"; done
[ -n "$missing" ] || exit 0

apt_get() {
    [ "$(id -u)" = 0 ] && as_root="" || as_root="sudo -n"
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq "$@" </dev/null >/dev/null 2>&1
}

command -v apt-get >/dev/null && apt_get update
# One at a time, as a distribution may have only one of them.
for package in $missing; do
    echo "Installing $package for the tests." >&2
    apt_get install --yes --no-install-recommends "$package" ||
        echo "Could not install $package. Install it to run the tests that need it." >&2
done
exit 0
