apiVersion: v1
kind: Service
metadata: { name: graphcube-scheduler }
spec:
  selector: { app: graphcube, role: scheduler }
  ports: [{ name: grpc, port: 50050 }]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: graphcube-scheduler }
spec:
  serviceName: graphcube-scheduler
  replicas: 1
  selector: { matchLabels: { app: graphcube, role: scheduler } }
  template:
    metadata: { labels: { app: graphcube, role: scheduler } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
      containers:
        - name: scheduler
          image: graphcube
          args: [scheduler, --bind=0.0.0.0:50050, --state=/jobs, --memory=1GB]
          envFrom:
            - secretRef: { name: graphcube-store }
            - secretRef: { name: graphcube-token }
          ports: [{ name: grpc, containerPort: 50050 }]
          # With GRAPHCUBE_CLUSTER_TLS, make both of these `tcpSocket`.
          readinessProbe: { httpGet: { path: /health, port: grpc }, periodSeconds: 2 }
          livenessProbe: { httpGet: { path: /health, port: grpc }, timeoutSeconds: 5, failureThreshold: 6 }
          resources:
            requests: { cpu: 500m, memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false }
          volumeMounts:
            - { name: jobs, mountPath: /jobs }
            - { name: scratch, mountPath: /tmp }
      volumes: [{ name: scratch, emptyDir: { sizeLimit: 5Gi } }]
  volumeClaimTemplates:
    - metadata: { name: jobs }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 1Gi } }
