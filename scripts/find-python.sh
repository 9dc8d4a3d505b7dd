#!/bin/sh
# Prints a Python that symstat supports: the one given, or else the first found, preferring one with Tk for Scipion.
supported='import sys, ensurepip; sys.exit(not (3, 8) <= sys.version_info[:2] <= (3, 12))'

if [ $# -eq 0 ]; then
    set -- python3 python3.11 python3.12 python3.10 python3.9 python3.8 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3
fi
for check in "import tkinter; $supported" "$supported"; do
    for python in "$@"; do
        if "$python" -c "$check" >/dev/null 2>&1; then
            echo "$python"
            exit 0
        fi
    done
done
echo "symstat needs Python 3.8 to 3.12 with its venv module. Install one (on Debian 12:" \
    "apt-get install python3-venv python3-tk; with conda: conda create -n symstat python=3.11)," \
    "and if it is not on the PATH, name it: make PYTHON=/path/to/python" >&2
exit 1
