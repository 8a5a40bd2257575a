#!/usr/bin/env bash
# Writes the Python stubs under the given folder and imports them. Run it through `make stubs`.
set -euo pipefail
out=$(realpath "$1")
cd "$(dirname "$0")"
python -m grpc_tools.protoc -I. --python_out="$out" --mypy_out=quiet:"$out" varflow_api/v1/*.proto
# shellcheck disable=SC2046
python -m grpc_tools.protoc -I. --grpc_python_out="$out" --mypy_grpc_out=quiet:"$out" \
  $(grep -l '^service ' varflow_api/v1/*.proto)
cd "$out"
for stub in varflow_api/v1/*_pb2*.py; do
  python -B -W error -c "import varflow_api.v1.$(basename "$stub" .py)"
done
