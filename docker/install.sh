#!/usr/bin/env bash
# install.sh cpu|cuda: turns a bare Debian 13 into the hybridfe image. Run as root, in the sources.
set -euo pipefail

variant=${1:-cpu}
source scripts/packages
case $variant in
  cpu) torch=python3-torch ;;
  cuda) torch= ;;  # pip then takes PyPI's build, which carries the CUDA libraries
  *) echo "usage: $0 cpu|cuda" >&2; exit 2 ;;
esac

apt-get update
DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $LIBRARIES $DEBIAN_13 $torch

/usr/bin/python3 -m venv --system-site-packages /opt/hybridfe
/opt/hybridfe/bin/python -m pip install --no-cache-dir .
bash docker/slim.sh

useradd --create-home --uid 1000 hybridfe
cp -r demos meshes /home/hybridfe/
install -d /home/hybridfe/output
chown -R hybridfe: /home/hybridfe
