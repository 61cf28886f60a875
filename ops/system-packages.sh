#!/bin/sh
# Installs the system packages that roamfs needs and this machine lacks.
# Usage: system-packages.sh PYTHON [test]
set -eu
python=$1
PATH=$PATH:/usr/sbin:/sbin

has() { command -v "$1" >/dev/null 2>&1; }
python_runs() { "$python" -c "$1" >/dev/null 2>&1; }

if has apt-get; then column=1 install="env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends"
elif has dnf; then column=2 install="dnf install -y -q"
elif has pacman; then column=3 install="pacman -S --needed --noconfirm"
else column=1 install=""
fi

missing=""
# The package's name for apt, dnf and pacman.
need() { missing="$missing $(echo "$*" | cut -d' ' -f"$column")"; }

if has "$python" && ! python_runs 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "roamfs needs Python 3.11 or later; name one, as in: make up PYTHON=python3.12" >&2
    exit 1
fi
series=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null || echo 3)
python_runs 'import ensurepip' || need "python$series-venv" python3-pip python
has fusermount3 || need fuse3 fuse3 fuse3
if [ "${2:-}" = test ]; then
    for tool in git rsync strace tar; do has $tool || need $tool $tool $tool; done
    # One test builds a program inside a mount.
    echo '#include <stdio.h>' | cc -E - >/dev/null 2>&1 || { need gcc gcc gcc; need libc6-dev glibc-devel glibc; }
    [ -r /usr/include/linux/fuse.h ] || need linux-libc-dev kernel-headers linux-api-headers
    has setfacl || need acl acl acl
    has mkfs.exfat || need exfatprogs exfatprogs exfatprogs
    has mount.exfat-fuse || need exfat-fuse fuse-exfat exfat-utils
    has ganesha.nfsd || { need nfs-ganesha nfs-ganesha nfs-ganesha; need nfs-ganesha-vfs nfs-ganesha-vfs nfs-ganesha; }
    has nfs-cp || need libnfs-utils libnfs-utils libnfs
    has ip || need iproute2 iproute iproute2
    has diff3 || need diffutils diffutils diffutils
    has unshare && has setpriv || need util-linux util-linux util-linux
    has mount || need mount util-linux util-linux
fi
[ -n "$missing" ] || exit 0

sudo=""
[ "$(id -u)" = 0 ] || sudo=sudo
if [ -z "$install" ] || { [ -n "$sudo" ] && ! has sudo; }; then
    echo "These system packages are missing:$missing. Have them installed, then run make again." >&2
    exit 1
fi
echo "Installing system packages${sudo:+ with sudo}:$missing" >&2
[ "$column" != 1 ] || $sudo apt-get update -qq || echo "The package lists could not be updated; trying the old ones." >&2
$sudo $install $missing >/dev/null
