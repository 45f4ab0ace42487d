# The dashboard expects the workers' job with `-gateway` after it, and the job is this name.
apiVersion: v1
kind: Service
metadata:
  name: pgflush-gateway
  labels: &labels
    app.kubernetes.io/name: pgflush
    app.kubernetes.io/component: gateway
spec:
  selector: *labels
  ports:
    - { name: metrics, port: 9464, targetPort: metrics }
    - { name: http, port: 80, targetPort: http }
