apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: varflow-optimizer
spec:
  replicas: 2
  serviceName: varflow-optimizer
  selector:
    matchLabels: {app.kubernetes.io/name: varflow-optimizer}
  template:
    spec:
      affinity:
        # The loss of one node must not take both optimizers.
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: varflow-optimizer}
      containers:
        - name: optimizer
          env:
            - name: VARFLOW_DATABASE
              value: null
              valueFrom:
                secretKeyRef: {name: varflow-database, key: url}
