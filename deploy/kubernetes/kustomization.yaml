# Needs the secrets varflow-tls and varflow-tokens: see docs/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [settings.yaml, evaluator.yaml, optimizer.yaml]
images:
  - {name: varflow, newTag: 0.2.0}
