groups:
  - name: varflow
    rules:
      - alert: VarflowOptimizerDown
        expr: absent(up{job="varflow-optimizer"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No optimizer answers.

      - alert: VarflowNoEvaluator
        expr: absent(up{job="varflow-evaluator"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No evaluator answers, so jobs on grids will fail.

      - alert: VarflowJobsWaitForEvaluators
        expr: max_over_time(varflow_calls_waiting[1m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The optimizer cannot reach its evaluators, or they are all overloaded.

      - alert: VarflowJobsFailing
        expr: increase(varflow_jobs_ended_total{state="failed"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Jobs have failed. The log's "job ended" events say why.

      - alert: VarflowJobsUnsolved
        expr: sum(increase(varflow_job_outcomes_total{outcome="unsolved"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Jobs have found no settings at which their grid's power flow solves.

      - alert: VarflowJobsInfeasible
        expr: sum(increase(varflow_job_outcomes_total{outcome="infeasible"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Jobs have ended with limits still violated.

      - alert: VarflowJobsCutShort
        expr: sum(increase(varflow_job_outcomes_total{cut_short="true"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Jobs have run out of time or evaluations before their search had finished.

      - alert: VarflowWorkersDying
        expr: sum(increase(varflow_workers_lost_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Worker processes have died, and their jobs had to run again. Is memory short?

      - alert: VarflowJobStoreFailing
        expr: increase(varflow_store_failures_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The job database refuses calls. Is it down, or its disk full?

      - alert: VarflowQueueNotEmptying
        expr: max(varflow_jobs{state="queued"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Jobs have been waiting their turn for 15 minutes.

      - alert: VarflowOverloaded
        expr: sum by (job) (rate(varflow_calls_refused_total{reason="overloaded"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} keeps refusing calls because it is busy."

      - alert: VarflowTokensRefused
        expr: sum by (job) (increase(varflow_calls_refused_total{reason="unauthenticated"}[5m])) > 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} is being called with a missing or wrong token."

      # A series first appears at 1, which increase() does not see.
      - alert: VarflowInternalErrors
        expr: >-
          increase(varflow_calls_total{code="INTERNAL"}[10m]) > 0
          or (varflow_calls_total{code="INTERNAL"} unless varflow_calls_total offset 10m)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.method }} met an internal error. The log has its traceback."

  - name: varflow-adviser
    rules:
      - alert: VarflowAdviserDown
        expr: up{job="varflow-adviser"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The adviser does not answer.

      - alert: VarflowAdviceStale
        expr: min_over_time(varflow_advice_stale[5m]) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The advice is stale. Has the state estimator stopped, or a service?

      - alert: VarflowSnapshotsRefused
        expr: increase(varflow_advice_cycles_total{outcome="error"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: Several snapshots have got no advice. The page's history says why.

      - alert: VarflowCyclesSlow
        expr: increase(varflow_advice_cycle_seconds_sum[15m]) > 0.8 * 15 * 60
        labels: {severity: warning}
        annotations:
          summary: The adviser can hardly keep up with the snapshots.

      - alert: VarflowLimitsViolated
        expr: varflow_advice_violations > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The grid has violated a limit for 15 minutes.

      - alert: VarflowContingenciesInsecure
        expr: varflow_advice_insecure_contingencies > min_over_time(varflow_advice_insecure_contingencies[6h])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: More contingencies are insecure than earlier in the shift.

      - alert: VarflowReserveFalling
        expr: varflow_advice_reserve_vars < 0.5 * max_over_time(varflow_advice_reserve_vars[6h])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The reactive reserve {{ $labels.direction }} is under half of what it was in this shift."
