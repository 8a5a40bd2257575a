apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: varflow-optimizer
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: varflow-optimizer}
