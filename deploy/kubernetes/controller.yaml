# One feeder's controller. For another feeder, replace `north` throughout. See docs/operation.md.
apiVersion: v1
kind: Service
metadata:
  name: feederflex-north
  labels: &labels
    app.kubernetes.io/name: feederflex
    app.kubernetes.io/instance: north
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # The dashboard is wanted most when something is wrong.
  selector: *labels
  ports:
    - { name: web, port: 8750 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: feederflex-north
spec:
  serviceName: feederflex-north
  replicas: 1  # A standby needs a certificate of its own, and so a StatefulSet of its own.
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: feederflex
      app.kubernetes.io/instance: north
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: controller
          image: feederflex:0.1.0
          args: [controller, /site/controller.toml]
          ports:
            - { name: web, containerPort: 8750 }
          # The first start compiles the kernels.
          startupProbe:
            # With `cert_file` under [web], which logins need, make this HTTPS. It is for all three.
            httpGet: { path: /metrics, port: web, scheme: &scheme HTTP }
            periodSeconds: 5
            failureThreshold: 120
          # /healthz also fails while the broker is away, which no restart would mend.
          readinessProbe:
            httpGet: { path: /healthz, port: web, scheme: *scheme }
          livenessProbe:
            httpGet: { path: /metrics, port: web, scheme: *scheme }
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: { cpu: 250m, memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          env:
            - { name: XDG_CACHE_HOME, value: /var/lib/feederflex/cache }
            - { name: MPLCONFIGDIR, value: /tmp }
          volumeMounts:
            - { name: site, mountPath: /site, readOnly: true }
            - { name: state, mountPath: /var/lib/feederflex }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: site
          projected:
            defaultMode: 288  # 0440
            sources:
              - configMap: { name: feederflex-north }
              - secret:
                  name: feederflex-north
                  items:
                    - { key: ca.crt, path: tls/ca.crt }
                    - { key: controller.crt, path: tls/controller.crt }
                    - { key: controller.key, path: tls/controller.key }
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
