apiVersion: apps/v1
kind: Deployment
metadata: { name: graphcube-executor }
spec:
  replicas: 4
  selector: { matchLabels: { app: graphcube, role: executor } }
  template:
    metadata: { labels: { app: graphcube, role: executor } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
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
          env: [{ name: POD_IP, valueFrom: { fieldRef: { fieldPath: status.podIP } } }]
          envFrom:
            - secretRef: { name: graphcube-store }
          ports:
            - { name: shuffle, containerPort: 50051 }
            - { name: tasks, containerPort: 50052 }
          # It opens its ports only once it has found the scheduler.
          startupProbe: { tcpSocket: { port: shuffle }, periodSeconds: 2, failureThreshold: 300 }
          readinessProbe: { tcpSocket: { port: shuffle } }
          livenessProbe: { tcpSocket: { port: tasks }, failureThreshold: 6 }
          resources:
            requests: { cpu: "4", memory: 8Gi }
            limits: { memory: 8Gi }
          securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false }
          volumeMounts: [{ name: scratch, mountPath: /tmp }]
      volumes: [{ name: scratch, emptyDir: { sizeLimit: 100Gi } }]
