#!/bin/sh
# Installs the committed project outside the checkout, from a wheel, from a git URL and by Scipion's installp, and
# tries each installation.
# Usage: [QUICK=1] scripts/check-install.sh PYTHON...    QUICK leaves out the demo.
set -eu
repository=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone --quiet "$repository" scipion-em-symstat
mkdir -p home/config
printf '[localhost]\nPARALLEL_COMMAND = mpirun\n' >home/config/hosts.conf
export SCIPION_HOME="$scratch/home" SCIPION_USER_DATA="$scratch/data" SCIPION_DOMAIN=pwem SCIPION_NOTIFY=False

for python in "$@"; do
    rm -rf venv wheel
    "$python" -m venv venv
    venv/bin/python -m pip install --quiet --upgrade pip scipion-app
    venv/bin/pip wheel --quiet --no-deps --wheel-dir wheel ./scipion-em-symstat
    for origin in wheel/*.whl "git+file://$repository"; do
        venv/bin/pip install --quiet "$origin"
        venv/bin/pip check
        [ -n "${QUICK:-}" ] || venv/bin/symstat demo --quiet --overwrite
        venv/bin/python - <<'PYTHON'
from pwem import Domain

protocols = sorted(name for name in Domain.getProtocols() if name.startswith("SymstatProt"))
templates = Domain.getPlugins()["symstat_plugin"].Plugin().getTemplates()
assert len(protocols) >= 6 and len(templates) >= 3, (protocols, templates)
print(*protocols)
PYTHON
        echo "ok: $("$python" --version), $origin"
        # What the plugin manager does with an installed plugin.
        venv/bin/python - <<'PYTHON'
from scipion.install.plugin_funcs import PluginInfo

info = PluginInfo(pipName="scipion-em-symstat", remote=False)
assert info.getPluginClass().getName() == "symstat" and info.getInstallenv() is not None
PYTHON
        venv/bin/pip uninstall --quiet --yes scipion-em-symstat
    done
    PATH="$scratch/venv/bin:$PATH" venv/bin/python -m scipion installp -p "$scratch/scipion-em-symstat" --devel >installp.log 2>&1 ||
        { cat installp.log; exit 1; }
    if grep -i "error\|traceback\|couldn't" installp.log; then exit 1; fi
    mkdir -p symstat # as when Scipion starts beside a clone of that name
    venv/bin/python -c "from pwem import Domain; assert 'SymstatProtLocateFeatures' in Domain.getProtocols()"
    rmdir symstat
    echo "ok: $("$python" --version), installp --devel"
done
