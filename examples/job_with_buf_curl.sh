#!/usr/bin/env bash
# Run job.json on an optimizer with nothing but buf and the .proto files, and print the result.
# Usage: examples/job_with_buf_curl.sh [HOST:PORT]
set -euo pipefail
here=$(dirname "$0")
service=http://${1:-127.0.0.1:50052}/varflow_api.v1.OptimizerService

call() {
  buf curl --schema "$here/../proto" --protocol grpc --http2-prior-knowledge \
    --data "$2" "$service/$1"
}

id=$(call SubmitJob "@$here/job.json" | sed -n 's/.*"jobId": *"\([^"]*\)".*/\1/p')
call WatchJob "{\"job_id\": \"$id\"}" > /dev/null # It ends when the job does.
call GetJob "{\"job_id\": \"$id\"}"
