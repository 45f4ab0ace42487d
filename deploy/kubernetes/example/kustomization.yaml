# Copy this directory beside itself, and edit the copy.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

namespace: pgflush

resources:
  - ../base

components:
  - ../components/monitoring # needs the Prometheus Operator
  - ../components/keda # needs KEDA
  - ../components/migration # needs the Secret `pgflush-migration`
  - ../components/gateway # needs `serve` and [gateway] in pgflush.toml

images:
  - name: pgflush
    newName: pgflush # where you pushed it
    newTag: 0.1.0

configMapGenerator:
  - name: pgflush
    behavior: replace
    files: [pgflush.toml]

patches:
  # kafka.group, as in pgflush.toml. Remove this with the KEDA component.
  - target: { kind: ScaledObject }
    patch: |
      - { op: replace, path: /spec/triggers/0/metadata/consumerGroup, value: profiles-flusher }
