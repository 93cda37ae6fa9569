apiVersion: v1
kind: Service
metadata: { name: graphcube }
spec:
  selector: { app: graphcube, role: coordinator }
  ports:
    - { name: http, port: 8080 }
    - { name: postgres, port: 5433 }
    - { name: flight, port: 32010 }
---
# The CronJob builds, and every replica picks up its versions.
apiVersion: apps/v1
kind: Deployment
metadata: { name: graphcube-coordinator }
spec:
  replicas: 2
  selector: { matchLabels: { app: graphcube, role: coordinator } }
  template:
    metadata: { labels: { app: graphcube, role: coordinator } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
      terminationGracePeriodSeconds: 35
      containers:
        - name: coordinator
          image: graphcube
          args:
            - serve
            - /etc/graphcube/cube.toml
            - --no-refresh
            - --cluster=graphcube-scheduler:50050
            - --http=0.0.0.0:8080
            - --postgres=0.0.0.0:5433
            - --flight=0.0.0.0:32010
            - --threads=2
            - --memory=2GB
          envFrom:
            - secretRef: { name: graphcube-store }
            - secretRef: { name: graphcube-token }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: postgres, containerPort: 5433 }
            - { name: flight, containerPort: 32010 }
          # /health fails until there is a version, which is no reason to restart.
          readinessProbe: { httpGet: { path: /health, port: http }, periodSeconds: 5 }
          livenessProbe: { httpGet: { path: /openapi.json, port: http }, failureThreshold: 6 }
          resources:
            requests: { cpu: "2", memory: 4Gi }
            limits: { memory: 4Gi }
          securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false }
          volumeMounts:
            - { name: spec, mountPath: /etc/graphcube }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - { name: spec, configMap: { name: graphcube-spec } }
        - { name: scratch, emptyDir: { sizeLimit: 20Gi } }
