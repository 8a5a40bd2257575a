apiVersion: v1
kind: ConfigMap
metadata:
  name: varflow
data:
  VARFLOW_METRICS_PORT: "9090"
  # Kubernetes' gRPC probes speak no TLS.
  VARFLOW_HEALTH_PORT: "50050"
  # Parsing can take fifty times a request's size, so keep it in step with the memory limits.
  VARFLOW_MAX_REQUEST_MB: "16"
  VARFLOW_TLS_CERT: /etc/varflow/tls/tls.crt
  VARFLOW_TLS_KEY: /etc/varflow/tls/tls.key
