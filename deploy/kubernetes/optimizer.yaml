apiVersion: v1
kind: Service
metadata:
  name: varflow-optimizer
spec:
  selector: {app.kubernetes.io/name: varflow-optimizer}
  ports:
    - {name: grpc, port: 50052}
    - {name: metrics, port: 9090}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: varflow-optimizer
spec:
  # One process owns a SQLite database. For several, see ../kubernetes-postgres.
  replicas: 1
  serviceName: varflow-optimizer
  selector:
    matchLabels: {app.kubernetes.io/name: varflow-optimizer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: varflow-optimizer}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: optimizer
          image: varflow
          args: [serve, optimizer]
          envFrom:
            - configMapRef: {name: varflow}
          env:
            - {name: VARFLOW_LISTEN, value: "0.0.0.0:50052"}
            - {name: VARFLOW_TOKEN_FILE, value: /etc/varflow/tokens/optimizer}
            - {name: VARFLOW_DATABASE, value: /var/lib/varflow/jobs.db}
            - {name: VARFLOW_EVALUATORS, value: "varflow-evaluator:50051"}
            - {name: VARFLOW_EVALUATOR_TLS_CA, value: /etc/varflow/tls/ca.crt}
            - {name: VARFLOW_EVALUATOR_TOKEN_FILE, value: /etc/varflow/tokens/evaluator}
            # Long enough for new pods to be scheduled and to compile the kernel.
            - {name: VARFLOW_EVALUATOR_WAIT, value: "300"}
          ports:
            - {name: grpc, containerPort: 50052}
            - {name: metrics, containerPort: 9090}
          startupProbe:
            grpc: {port: 50050}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          readinessProbe:
            grpc: {port: 50050}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            grpc: {port: 50050, service: liveness}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: "2", memory: 1Gi}
            # Jobs are admitted to three quarters of this.
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: jobs, mountPath: /var/lib/varflow}
            - {name: tmp, mountPath: /tmp}
            - {name: tls, mountPath: /etc/varflow/tls, readOnly: true}
            - {name: tokens, mountPath: /etc/varflow/tokens, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {}}
        - {name: tls, secret: {secretName: varflow-tls}}
        - {name: tokens, secret: {secretName: varflow-tokens}}
  volumeClaimTemplates:
    - metadata:
        name: jobs
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
