#!/bin/sh
# Installs the committed project outside the checkout, with the pip that each Python comes with: from a clone, a wheel
# and a git URL, into an empty environment and into one that holds Scipion, and by Scipion's installp. Runs `explore`
# after each. Fails if pip walks through a package's old versions or builds one from source.
# Usage: [QUICK=1] scripts/check-install.sh PYTHON...    QUICK leaves out the demo.
set -eu
[ $# -gt 0 ] || { echo "Usage: [QUICK=1] $0 PYTHON..." >&2; exit 2; }
repository=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM
start=$PWD
cd "$scratch"
clone=$scratch/scipion-em-symstat
git clone --quiet "$repository" "$clone"
mkdir -p home/config
printf '[localhost]\nPARALLEL_COMMAND = mpirun\n' >home/config/hosts.conf
export SCIPION_HOME="$scratch/home" SCIPION_USER_DATA="$scratch/data" SCIPION_DOMAIN=pwem SCIPION_NOTIFY=False
# A wheel that pip once built and cached would hide a source build.
export NUMBA_CACHE_DIR="$scratch/numba" PIP_NO_CACHE_DIR=1
unset PYTHONPATH

logged() {
    "$@" >log 2>&1 || { cat log; exit 1; }
}

new_environment() {
    rm -rf venv
    "$python" -m venv venv
}

checked_install() {
    logged venv/bin/pip install --no-compile "$@"
    venv/bin/python "$repository/scripts/check-pip-log.py" log
    logged venv/bin/pip check
}

try_origins() {
    environment=$1
    shift
    for origin in "$@"; do
        logged venv/bin/pip uninstall --yes scipion-em-symstat
        began=$(date +%s)
        checked_install "$origin"
        seconds=$(($(date +%s) - began))
        # Numba compiles again when a file's date changes.
        find venv/lib/*/site-packages/symstat -name '*.py' -exec touch -t 202001010000 {} +
        [ -d set ] || logged venv/bin/symstat simulate --sym C4 --particles 600 --box 32 --snr 0 --out set
        rm -rf explored
        logged venv/bin/symstat explore set/particles.star --sym C4 --out explored
        grep -q 'id="turnable"' explored/report.html || { echo "The report lacks its 3D view." >&2; exit 1; }
        echo "ok: $versions, $environment, $origin (installed in $seconds s)"
    done
}

try_plugin() {
    venv/bin/python - <<'PYTHON'
from pwem import Domain
from scipion.install.plugin_funcs import PluginInfo

protocols = sorted(name for name in Domain.getProtocols() if name.startswith("SymstatProt"))
templates = Domain.getPlugins()["symstat_plugin"].Plugin().getTemplates()
assert len(protocols) >= 6 and len(templates) >= 3, (protocols, templates)
# What the plugin manager does with an installed plugin.
info = PluginInfo(pipName="scipion-em-symstat", remote=False)
assert info.getPluginClass().getName() == "symstat" and info.getInstallenv() is not None
PYTHON
    logged venv/bin/pip uninstall --yes scipion-em-symstat
    PATH="$scratch/venv/bin:$PATH" logged venv/bin/python -m scipion installp -p "$clone" --devel
    if grep -i "error\|traceback\|couldn't" log; then exit 1; fi
    mkdir -p symstat # as when Scipion starts beside a clone of that name
    venv/bin/python -c "from pwem import Domain; assert 'SymstatProtLocateFeatures' in Domain.getProtocols()"
    rmdir symstat
    echo "ok: $versions, Scipion's discovery and installp --devel"
}

for python in "$@"; do
    python=$(cd "$start" && "$python" -c 'import sys; print(sys.executable)')
    new_environment
    versions="$("$python" --version), $(venv/bin/pip --version | cut -d ' ' -f 1,2)"
    [ -d wheel ] || logged venv/bin/pip wheel --no-deps --wheel-dir wheel "$clone"
    # Only the first origin of an environment has to resolve the dependencies, so the order differs.
    try_origins "empty environment" ./scipion-em-symstat wheel/*.whl "git+file://$clone"
    [ -n "${QUICK:-}" ] || logged venv/bin/symstat demo --quiet --overwrite
    checked_install "./scipion-em-symstat[cluster]"
    venv/bin/python -c "from dask_jobqueue import SLURMCluster"
    echo "ok: $versions, the extra cluster"

    new_environment
    # Scipion alone has no bound on scikit-image, and would make the walk itself.
    logged venv/bin/pip install --no-compile scipion-app 'scikit-image<0.25'
    try_origins "with Scipion" wheel/*.whl "git+file://$clone" ./scipion-em-symstat
    try_plugin
done
