#!/bin/sh
# `wattyard` on an installed PC: with the service's user, state directory and secrets.
export WATTYARD_STATE_DIR="${WATTYARD_STATE_DIR:-/var/lib/wattyard}"
export CREDENTIALS_DIRECTORY="${CREDENTIALS_DIRECTORY:-/etc/wattyard/secrets}"
if [ "$(id -u)" = 0 ]; then
    # Files that root made in the state directory would lock the service out.
    exec setpriv --reuid wattyard --regid wattyard --init-groups /opt/wattyard/current/bin/wattyard "$@"
fi
exec /opt/wattyard/current/bin/wattyard "$@"
