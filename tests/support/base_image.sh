#!/usr/bin/env bash
# Builds a stand-in for the official Python image, for a machine that reaches no image registry:
# this Debian's Python and pip, and the wheels that the Dockerfile asks for. Run it as root.
#
# Usage: [PYTHON=python3] base_image.sh TAG
set -euo pipefail
tag=${1:?Usage: base_image.sh TAG}
python=${PYTHON:-python3}
work=$(mktemp -d)
trap 'wait; rm -rf "$work"' EXIT
root=$work/root
mkdir -p "$root/usr/local/bin" "$work/packages/partial"
touch "$work/status"  # as if nothing were installed; apt keeps its locks beside it

# Unpacked packages are enough for Python, and far quicker than debootstrap.
download() {
  apt-get install -qq --download-only --no-install-recommends -o APT::Sandbox::User=root \
    -o Dir::State::status="$work/status" -o Dir::Cache::archives="$work/packages" -o Dir::Cache::pkgcache= \
    base-files base-passwd coreutils dash libstdc++6 python3-pip tar >/dev/null
}
download || { apt-get update -qq && download; }

libraries=$(dirname "$0")/../../dremnet/deploy/assets/requirements.txt
version=$(dpkg-deb --field "$work"/packages/python3_*.deb Version | cut -d. -f1,2)
"$python" -m pip download --quiet --python-version "$version" --only-binary :all: \
  --requirement "$libraries" --dest "$root/wheels" &
wheels=$!

for package in "$work"/packages/*.deb; do
  dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$root"
done
rm -rf "$root"/usr/share/{doc,info,locale,man} "$root"/usr/lib/python3*/EXTERNALLY-MANAGED
cp "$root/usr/share/base-passwd/passwd.master" "$root/etc/passwd"
cp "$root/usr/share/base-passwd/group.master" "$root/etc/group"
printf '[global]\nno-index = true\nfind-links = /wheels\n' >"$root/etc/pip.conf"
wait "$wheels"

tar -C "$root" -c . | docker import --change 'ENV PATH=/usr/local/bin:/usr/bin:/bin' - "$tag"
