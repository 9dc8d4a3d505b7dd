#!/bin/sh
# Installs the committed project outside the checkout, from a wheel and from a git URL, and tries each installation.
# Usage: scripts/check-install.sh PYTHON...
set -eu
repository=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone --quiet "$repository" source
mkdir -p home/config
printf '[localhost]\nPARALLEL_COMMAND = mpirun\n' >home/config/hosts.conf
export SCIPION_HOME="$scratch/home" SCIPION_USER_DATA="$scratch/data" SCIPION_DOMAIN=pwem SCIPION_NOTIFY=False

for python in "$@"; do
    rm -rf venv wheel
    "$python" -m venv venv
    venv/bin/python -m pip install --quiet --upgrade pip
    venv/bin/pip wheel --quiet --no-deps --wheel-dir wheel ./source
    for origin in wheel/*.whl "git+file://$repository"; do
        venv/bin/pip install --quiet "$origin"
        venv/bin/pip check
        venv/bin/symstat demo --quiet --overwrite
        venv/bin/python - <<'PYTHON'
from pwem import Domain

protocols = sorted(name for name in Domain.getProtocols() if name.startswith("SymstatProt"))
templates = Domain.getPlugins()["symstat_plugin"].Plugin().getTemplates()
assert len(protocols) >= 6 and len(templates) >= 3, (protocols, templates)
print(*protocols)
PYTHON
        echo "ok: $("$python" --version), $origin"
        venv/bin/pip uninstall --quiet --yes scipion-em-symstat
    done
done
