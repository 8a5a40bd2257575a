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
      containers:
        - name: optimizer
          env:
            - name: VARFLOW_DATABASE
              value: null
              valueFrom:
                secretKeyRef: {name: varflow-database, key: url}
