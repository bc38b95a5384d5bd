#!/bin/sh
# Install or upgrade Wattyard from this checkout. It can be run again at any time: it never touches
# the site file, the secrets or the database. With DESTDIR set, it only lays the files out below that.
set -eu

checkout=$(cd "$(dirname "$0")/.." && pwd)
root=${DESTDIR:-}
python=${PYTHON:-/usr/bin/python3}
home=$root/opt/wattyard
etc=$root/etc/wattyard

fail() { echo "install.sh: $*" >&2; exit 1; }
[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "run it as root"
"$python" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' ||
    fail "it needs Python 3.11 or newer, with venv (Debian: apt install python3-venv)"
case $("$python" -c 'import sys; print(sys.base_prefix)') in
/home/* | /root/*) fail "the service cannot see a Python under /home or /root; name another in PYTHON" ;;
esac
umask 022

if [ -z "$root" ]; then
    id wattyard >/dev/null 2>&1 ||
        useradd --system --user-group --home-dir /var/lib/wattyard --shell /usr/sbin/nologin wattyard
    install -d -m 750 -o wattyard -g wattyard /var/lib/wattyard
fi

# Each version gets its own environment, so a failed install leaves the running one whole.
sources="README.md pyproject.toml controller simulators device_profiles"
version=$(cd "$checkout" && find $sources deploy/requirements.txt -type f ! -name '*.pyc' -print0 |
    LC_ALL=C sort -z | xargs -0 sha256sum | sha256sum | cut -c1-12)
venv=$home/$version
if [ ! -e "$venv/complete" ]; then
    build=$(mktemp -d)
    trap 'rm -rf "$build"' EXIT
    (cd "$checkout" && cp -R $sources "$build")
    "$python" -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --constraint "$checkout/deploy/requirements.txt" "$build"
    "$venv/bin/wattyard" --version
    touch "$venv/complete"
fi

install -d "$etc" "$root/etc/systemd/system" "$root/usr/local/bin"
install -d -m 750 "$etc/secrets"
[ -n "$root" ] || chgrp wattyard "$etc/secrets"
chmod g+s "$etc/secrets"
is_new=no
[ -e "$etc/site.toml" ] || { install -m 644 "$checkout/deploy/site.example.toml" "$etc/site.toml"; is_new=yes; }
install -m 644 "$checkout"/deploy/*.service "$root/etc/systemd/system"
install -m 755 "$checkout/deploy/wattyard.sh" "$root/usr/local/bin/wattyard"

# Only a site that names a serial port gives the service access to serial ports.
serial=$root/etc/systemd/system/wattyard.service.d/wattyard-serial.conf
if grep -qi '^[^#]*modbus-serial://' "$etc/site.toml"; then
    [ -e "$serial" ] || echo "The service may now use serial ports. If it is running, restart it."
    install -D -m 644 "$checkout/deploy/serial.conf" "$serial"
    # `wattyard check --devices` runs as this user too.
    [ -n "$root" ] || usermod --append --groups dialout wattyard
else
    rm -f "$serial"
fi

running=$(readlink "$home/current" || true)
if [ "$running" != "$version" ]; then
    if [ -n "$running" ]; then
        CREDENTIALS_DIRECTORY=$etc/secrets "$venv/bin/wattyard" check "$etc/site.toml" >/dev/null ||
            fail "the new version refuses the site file, so the old one stays"
        ln -sfn "$running" "$home/previous"
    fi
    ln -sfn "$version" "$home/current"
    for old in "$home"/????????????; do
        case $(basename "$old") in "$version" | "$running") ;; *) rm -rf "$old" ;; esac
    done
fi

if [ -z "$root" ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    [ "$running" = "$version" ] || systemctl try-restart wattyard-simulator.service wattyard.service
fi
echo "Wattyard $version is installed."
[ $is_new = no ] || echo "Describe the site in /etc/wattyard/site.toml, then: systemctl enable --now wattyard"
