#!/usr/bin/env bash
# Print the path of a Python, which micromamba installs in FOLDER if there is none: find_python.sh 3.10 FOLDER
set -euo pipefail
version=$1 prefix=$(realpath "$2")/conda-$1

for python in "python$version" "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version".*/bin/python "$prefix/bin/python"; do
  "$python" -c 'import sys; print(sys.executable)' 2>/dev/null && exit
done
if ! command -v micromamba >/dev/null; then
  echo "There is no Python $version here. Install python$version, or micromamba." >&2
  exit 1
fi
micromamba create --quiet --yes --prefix "$prefix" --channel conda-forge "python=$version" >&2
echo "$prefix/bin/python"
