# From the repository's root: docker build -f deploy/Dockerfile -t varflow:0.2.0 .
FROM python:3.11-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/varflow \
    && /opt/varflow/bin/pip install --no-cache-dir --constraint /source/constraints.txt "/source[postgres]"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --no-log-init --no-create-home varflow \
    && install -d -o varflow -g varflow /var/cache/varflow /var/lib/varflow /var/lib/varflow-api
COPY --from=build /opt/varflow /opt/varflow
ENV PATH=/opt/varflow/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/varflow
USER 10001:10001
WORKDIR /var/lib/varflow

# Compile every kernel now. The cache is for this CPU model: on another, an evaluator compiles
# again before it reports healthy, so the folder stays writable.
RUN varflow powerflow ieee14 > /dev/null

EXPOSE 50051 50052 9090
ENTRYPOINT ["varflow"]
CMD ["--help"]
