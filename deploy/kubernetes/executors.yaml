apiVersion: apps/v1
kind: Deployment
metadata: { name: graphcube-executor }
spec:
  replicas: 4
  strategy: { rollingUpdate: { maxSurge: 1, maxUnavailable: 0 } }
  selector: { matchLabels: { app: graphcube, role: executor } }
  template:
    metadata: { labels: { app: graphcube, role: executor } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
      # A little more than --drain.
      terminationGracePeriodSeconds: 330
      containers:
        - name: executor
          image: graphcube
          args:
            - executor
            - --scheduler=graphcube-scheduler:50050
            - --bind=$(POD_IP)
            - --port=50051
            - --task-port=50052
            - --threads=4
            - --memory=6GB
            - --drain=5m
          env: [{ name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }]
          envFrom:
            - secretRef: { name: graphcube-store }
          ports:
            - { name: shuffle, containerPort: 50051 }
            - { name: tasks, containerPort: 50052 }
          # It opens its ports only once it has found the scheduler.
          startupProbe: { tcpSocket: { port: shuffle }, periodSeconds: 2, failureThreshold: 300 }
          readinessProbe: { tcpSocket: { port: shuffle } }
          livenessProbe: { tcpSocket: { port: shuffle }, failureThreshold: 6 }
          resources:
            requests: { cpu: "4", memory: 8Gi }
            limits: { memory: 8Gi }
          securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false }
          volumeMounts: [{ name: scratch, mountPath: /tmp }]
      volumes: [{ name: scratch, emptyDir: { sizeLimit: 100Gi } }]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: graphcube-executor }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: graphcube, role: executor } }
