# Sourced by the scripts beside it: makes or reuses a virtual environment with the pinned versions, and enters it.
# PYTHON names the interpreter, and DGST_VENV the folder.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${DGST_VENV:-$root/.venv}
wanted=$({ echo "$root"; cat "$root/requirements.txt" "$root/pyproject.toml"; } | cksum)

if [ "$(cat "$venv/installed" 2>/dev/null)" != "$wanted" ] || ! "$venv/bin/python" -c '' 2>/dev/null; then
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))'; then
        echo "dgst needs Python 3.11 to 3.13. Set PYTHON to such an interpreter." >&2
        exit 2
    fi
    echo "Installing into $venv. The first time takes a few minutes." >&2
    "$python" -m venv "$venv"
    if ! "$venv/bin/python" -m pip install -r "$root/requirements.txt" -e "$root" >"$venv/install.log" 2>&1; then
        tail -n 30 "$venv/install.log" >&2
        exit 1
    fi
    echo "$wanted" >"$venv/installed"
fi
export PATH="$venv/bin:$PATH"
