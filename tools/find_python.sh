#!/usr/bin/env bash
# Prints an interpreter that can run `make demo`, `make test` or `make lint`, setting one up if
# need be. An existing DOLFINx is used as it is; whatever it lacks goes into .venv on top of it.
# For `make test-complex` the same goes for a complex build, and .venv-complex.
# PYTHON=... names the interpreter to try first.
set -euo pipefail
cd "$(dirname "$0")/.."

folder=.venv wheels=wheels check=pass
case "$1" in
  demo) extra=plot modules="matplotlib" ;;
  test | complex) extra=test modules="matplotlib pytest xdist gmsh" ;;
  lint) extra=lint modules="ruff mypy" ;;
esac
if [ "$1" = complex ]; then
  folder=.venv-complex wheels=wheels-complex
  check='from mpi4py import MPI; from petsc4py import PETSc; PETSc.ScalarType(1j).imag or exit(1)'
fi
venv="$PWD/$folder/bin/python"

recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }
has_dolfinx() {
  recent "$1" && { "$1" -P dolfinx_frac/_runtime/stack.py && "$1" -c "$check"; } >/dev/null 2>&1
}
complete() {
  "$1" -c 'import sys, importlib.util as u; sys.exit(not all(map(u.find_spec, sys.argv[1:])))' \
    numba psutil scipy threadpoolctl tqdm $modules
}
finish_venv() {
  echo "Installing dolfinx_frac[$1] into $folder" >&2
  "$venv" -m pip install --quiet --editable ".[$1]" >&2
  echo "$venv"
  exit
}
# Unlike --system-site-packages, this also reaches a DOLFINx that is itself in a venv.
layer_venv_over() {
  "$1" -m venv --clear "$folder" >&2
  "$1" -c 'import site, sys
for path in filter(None, sys.path):
    if path.endswith("-packages"):
        print(f"import site; site.addsitedir({path!r})")' \
    >"$("$venv" -c 'import site; print(site.getsitepackages()[0])')/stack.pth"
  launcher="$("$1" -c 'import sys; print(sys.prefix)')/bin/mpirun"
  [ ! -x "$launcher" ] || printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" >"$folder/bin/mpirun"
  [ ! -f "$folder/bin/mpirun" ] || chmod +x "$folder/bin/mpirun"
}

for python in ${PYTHON:+"$PYTHON"} "$venv" python3 /usr/bin/python3; do
  has_dolfinx "$python" || continue
  if complete "$python"; then
    echo "$python"
    exit
  fi
  has_dolfinx "$venv" || layer_venv_over "$python"
  finish_venv "$extra"
done

if [ "$(uname -sm)" = "Linux x86_64" ]; then
  pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")
  for python in ${PYTHON:+"$PYTHON"} python3 python3.{12..15} "$pyenv_root"/versions/3.*/bin/python; do
    if recent "$python" && "$python" -m venv --clear "$folder" >&2; then
      finish_venv "$wheels,$extra"
    fi
  done
fi

cat >&2 <<'TEXT'
Found no DOLFINx 0.9 to 0.11, and no way to install one. Do one of these, then run make again:
  - on x86-64 Linux, install Python 3.12 or newer with its venv module;
  - on Debian 13, run: apt install python3-dolfinx python3-slepc4py python3-venv;
  - activate an environment that has DOLFINx, or name its interpreter: make demo PYTHON=...
TEXT
exit 1
