# Headless: its name stands for every ready pod, and the optimizer balances over them.
apiVersion: v1
kind: Service
metadata:
  name: varflow-evaluator
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: varflow-evaluator}
  ports:
    - {name: grpc, port: 50051}
    - {name: metrics, port: 9090}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: varflow-evaluator
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: varflow-evaluator}
  template:
    metadata:
      labels: {app.kubernetes.io/name: varflow-evaluator}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
    spec:
      automountServiceAccountToken: false
      # Or Kubernetes would add variables of its own that begin with VARFLOW_.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # Numba uses a cache only if it can write there, so copy the image's onto a volume.
        - name: kernel-cache
          image: varflow
          command: [cp, -R, /var/cache/varflow/., /cache]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 64Mi}
          volumeMounts:
            - {name: cache, mountPath: /cache}
      containers:
        - name: evaluator
          image: varflow
          args: [serve, powerflow]
          envFrom:
            - configMapRef: {name: varflow}
          env:
            - {name: VARFLOW_LISTEN, value: "0.0.0.0:50051"}
            - {name: VARFLOW_TOKEN_FILE, value: /etc/varflow/tokens/evaluator}
            # The default is every core of the node, whatever the pod was promised.
            - {name: VARFLOW_THREADS, value: "1"}
            - {name: VARFLOW_CACHE_MB, value: "512"}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: metrics, containerPort: 9090}
          startupProbe:
            grpc: {port: 50050}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 90
          readinessProbe:
            grpc: {port: 50050}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            grpc: {port: 50050}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /var/cache/varflow}
            - {name: tls, mountPath: /etc/varflow/tls, readOnly: true}
            - {name: tokens, mountPath: /etc/varflow/tokens, readOnly: true}
      volumes:
        - {name: cache, emptyDir: {}}
        - {name: tls, secret: {secretName: varflow-tls}}
        - name: tokens
          secret:
            secretName: varflow-tokens
            items: [{key: evaluator, path: evaluator}]
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: varflow-evaluator
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: varflow-evaluator}
  minReplicas: 2
  maxReplicas: 16
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 60}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: varflow-evaluator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: varflow-evaluator}
