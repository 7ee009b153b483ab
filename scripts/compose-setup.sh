#!/bin/sh
# Enrol the three demo sites and their analyst: compose-setup.sh ROOT BROKER_URL
set -eu
root=$1
hub=$root/coordinator/home
sites="north river city"

if [ -e "$root/coordinator/ready" ]; then
    echo "The federation is already set up."
    exit 0
fi
if [ -e "$hub" ]; then
    echo "An earlier set-up stopped half-way. Start afresh: docker compose down --volumes" >&2
    exit 1
fi

fingerprint() {
    fedlogit federation show "$1" | sed -n 's/^Fingerprint  *//p'
}

scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
fedlogit demo --write "$scratch" >/dev/null

fedlogit federation create "$hub" --broker "$2" >/dev/null
for site in $sites; do
    home=$root/$site/home
    fedlogit federation request "$home" --name "$site" --policy-format 3 >/dev/null
    fedlogit federation admit "$hub" "$home/$site.request.json" \
        --fingerprint "$(fingerprint "$home")" >/dev/null
    cp "$scratch/$site.csv" "$root/$site/data.csv"
done
home=$root/analyst/home
fedlogit federation request "$home" --name analyst --analyst >/dev/null
fedlogit federation admit "$hub" "$home/analyst.request.json" --analyst \
    --fingerprint "$(fingerprint "$home")" >/dev/null
cp "$scratch/plan.toml" "$root/analyst/plan.toml"

roster=$(fingerprint "$hub")
for name in $sites analyst; do
    fedlogit federation pin "$root/$name/home" "$hub/charter.json" --fingerprint "$roster" >/dev/null
done
fedlogit federation broker "$hub" "$root/broker" >/dev/null

touch "$root/coordinator/ready"
fedlogit federation show "$hub"
echo "Each site must approve the plan mi. The commands are at the top of docker-compose.yml."
