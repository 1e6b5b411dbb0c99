#!/bin/sh
# Usage: isolated.sh FOLDERS COMMAND...
# Runs COMMAND with an empty environment, in a network that has only loopback. FOLDERS lead its PATH.
set -eu
for program in unshare ip node tmux; do
    PATH=$PATH:/usr/sbin command -v $program > /dev/null ||
        { echo "The tests with real clients need Linux, and the program $program." >&2; exit 1; }
done
path=$1:$(dirname "$(command -v node)"):/usr/sbin:/usr/bin:/bin
shift
as_root=$([ "$(id -u)" = 0 ] || echo --map-root-user)
exec unshare --net $as_root env -i PATH="$path" LANG=C.UTF-8 TMPDIR=/tmp \
    sh -c 'ip link set lo up && exec "$@"' sh "$@"
