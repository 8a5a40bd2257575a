# For Compose. The rules and the dashboard need only these job names.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: varflow-optimizer
    dns_sd_configs:
      - {names: [optimizer], type: A, port: 9090}
  - job_name: varflow-evaluator
    dns_sd_configs:
      - {names: [evaluator], type: A, port: 9090}
  # For `varflow advise --metrics-port 9090`, on a host of this name. Compose starts none.
  - job_name: varflow-adviser
    dns_sd_configs:
      - {names: [adviser], type: A, port: 9090}
