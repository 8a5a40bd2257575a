# For `promtool test rules`.
rule_files: [../../deploy/prometheus/alerts.yml]
tests:
  - name: all is well
    interval: 1m
    input_series:
      - {series: 'up{job="varflow-optimizer"}', values: 1x20}
      - {series: 'up{job="varflow-evaluator", instance="a"}', values: 1x20}
      - {series: 'up{job="varflow-evaluator", instance="b"}', values: 0x20}
      - {series: 'varflow_jobs_ended_total{state="failed"}', values: 3x20}
      - {series: 'varflow_job_outcomes_total{outcome="feasible", cut_short="false"}', values: 0+1x20}
      - {series: 'varflow_calls_total{code="INTERNAL"}', values: 1x20}
      - {series: varflow_advice_stale, values: 0 1 0x18}
      - {series: varflow_advice_insecure_contingencies, values: 4x20}
      - {series: varflow_advice_reserve_vars, values: 100-1x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}

  - name: all is wrong
    interval: 1m
    input_series:
      - {series: 'up{job="varflow-optimizer"}', values: 0x20}
      - {series: varflow_calls_waiting, values: 1x20}
      - {series: 'varflow_jobs{state="queued"}', values: 5x20}
      - {series: 'varflow_jobs_ended_total{state="failed"}', values: 0+1x20}
      - {series: 'varflow_job_outcomes_total{outcome="unsolved"}', values: 0+1x20}
      - {series: 'varflow_job_outcomes_total{outcome="infeasible", cut_short="true"}', values: 0+1x20}
      - {series: varflow_workers_lost_total, values: 0+1x20}
      - {series: varflow_store_failures_total, values: 0+1x20}
      - {series: 'varflow_calls_refused_total{reason="overloaded"}', values: 0+9x20}
      - {series: 'varflow_calls_refused_total{reason="unauthenticated"}', values: 0+9x20}
      - {series: 'varflow_calls_total{code="INTERNAL"}', values: _x15 1x5}
      - {series: 'up{job="varflow-adviser"}', values: 0x20}
      - {series: varflow_advice_stale, values: 1x20}
      - {series: 'varflow_advice_cycles_total{outcome="error"}', values: 0+1x20}
      - {series: varflow_advice_cycle_seconds_sum, values: 0+60x20}
      - {series: varflow_advice_violations, values: 1x20}
      - {series: varflow_advice_insecure_contingencies, values: 0+1x20}
      - {series: varflow_advice_reserve_vars, values: 100 10x19}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: "{}", value: 20}]
