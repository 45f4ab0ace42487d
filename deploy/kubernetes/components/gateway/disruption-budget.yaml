apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pgflush-gateway
  labels: &labels
    app.kubernetes.io/name: pgflush
    app.kubernetes.io/component: gateway
spec:
  maxUnavailable: 1
  # Gateways that cannot start must not hold up a node's drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: *labels
