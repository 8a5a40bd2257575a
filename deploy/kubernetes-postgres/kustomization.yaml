# Two optimizers that share a PostgreSQL database. It needs the secret varflow-database too.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../kubernetes, disruption.yaml]
patches:
  - path: optimizer.yaml
