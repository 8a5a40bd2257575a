# VARFLOW_TOKEN=$(openssl rand -hex 32) docker compose -f deploy/compose.yaml up --scale evaluator=4
# Calls need the token, but are not encrypted: ports are published on loopback only.
name: varflow

x-varflow: &varflow
  image: varflow:0.2.0
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  init: true
  stop_grace_period: 20s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-environment: &environment
  VARFLOW_TOKEN: ${VARFLOW_TOKEN:?choose a token}
  VARFLOW_INSECURE: "true"
  VARFLOW_METRICS_PORT: "9090"

services:
  evaluator:
    <<: *varflow
    command: [serve, powerflow]
    environment:
      <<: *environment
      VARFLOW_LISTEN: 0.0.0.0:50051
      VARFLOW_THREADS: "1"
    deploy:
      replicas: 2

  optimizer: &optimizer
    <<: *varflow
    command: [serve, optimizer]
    environment:
      <<: *environment
      VARFLOW_LISTEN: 0.0.0.0:50052
      VARFLOW_EVALUATORS: evaluator:50051
      VARFLOW_EVALUATOR_TOKEN: ${VARFLOW_TOKEN:?choose a token}
      VARFLOW_DATABASE: ${VARFLOW_DATABASE_URL:-/var/lib/varflow/jobs.db}
      PGPASSWORD: ${VARFLOW_DATABASE_PASSWORD:-}
    volumes: ["jobs:/var/lib/varflow"]
    ports: ["127.0.0.1:50052:50052"]

  # With --profile postgres and VARFLOW_DATABASE_URL, two optimizers share their jobs.
  second-optimizer:
    <<: *optimizer
    profiles: [postgres]
    ports: ["127.0.0.1:50053:50052"]
    networks:
      default: {aliases: [optimizer]}

  postgres:
    image: postgres:15-bookworm
    profiles: [postgres]
    restart: unless-stopped
    environment:
      POSTGRES_USER: varflow
      POSTGRES_PASSWORD: ${VARFLOW_DATABASE_PASSWORD:-}
    volumes: ["postgres:/var/lib/postgresql/data"]

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    volumes: ["./prometheus:/etc/prometheus:ro", "metrics:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

  # With --profile http, both services are also on port 8080, as gRPC and as HTTP/JSON.
  descriptors:
    <<: *varflow
    profiles: [http]
    restart: "no"
    entrypoint: [python, /envoy/descriptors.py, /var/lib/varflow-api/varflow.pb]
    volumes: ["./envoy:/envoy:ro", "api:/var/lib/varflow-api"]

  envoy:
    image: envoyproxy/envoy:v1.40-latest
    profiles: [http]
    restart: unless-stopped
    depends_on:
      descriptors: {condition: service_completed_successfully}
    volumes: ["./envoy/envoy.yaml:/etc/envoy/envoy.yaml:ro", "api:/var/lib/varflow-api:ro"]
    ports: ["127.0.0.1:8080:8080"]

volumes:
  api:
  jobs:
  metrics:
  postgres:
