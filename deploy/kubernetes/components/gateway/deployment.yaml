apiVersion: apps/v1
kind: Deployment
metadata:
  name: pgflush-gateway
  labels: &labels
    app.kubernetes.io/name: pgflush
    app.kubernetes.io/component: gateway
spec:
  replicas: 2
  selector:
    matchLabels: *labels
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  minReadySeconds: 10
  template:
    metadata:
      labels: *labels
    spec:
      # Above the preStop pause and flush.grace together.
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: gateway
          image: pgflush
          args: [serve, "--listen=0.0.0.0:8080", "--metrics-listen=0.0.0.0:9464", --log-format=json]
          env:
            - { name: PGFLUSH_CONFIG, value: /etc/pgflush/pgflush.toml }
          envFrom:
            - secretRef: { name: pgflush }
          ports:
            - { name: metrics, containerPort: 9464 }
            - { name: http, containerPort: 8080 }
          # Requests still arrive until every node has seen the pod leave the Service.
          lifecycle:
            preStop:
              sleep: { seconds: 5 }
          startupProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 5
          # 64 MiB each for cache_memory, max_unflushed, bodies on their way and the process, and headroom.
          resources:
            requests: { cpu: 500m, memory: 384Mi }
            limits: { memory: 384Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - { name: config, mountPath: /etc/pgflush, readOnly: true }
      volumes:
        - name: config
          configMap: { name: pgflush }
