# For the first version: kubectl create job --from=cronjob/graphcube-refresh graphcube-first
apiVersion: batch/v1
kind: CronJob
metadata: { name: graphcube-refresh }
spec:
  schedule: "0 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 21600
  jobTemplate:
    spec:
      # Or one hung run would skip every later night. `--timeout` comes first, since it also ends the cluster's job.
      activeDeadlineSeconds: 64800
      backoffLimit: 3
      template:
        metadata: { labels: { app: graphcube, role: refresh } }
        spec:
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
          restartPolicy: Never
          initContainers:
            - name: build
              image: graphcube
              args: [build, /etc/graphcube/cube.toml, --cluster=graphcube-scheduler:50050, --timeout=4h]
              envFrom:
                - secretRef: { name: graphcube-store }
                - secretRef: { name: graphcube-token }
              resources:
                requests: { cpu: 100m, memory: 128Mi }
                limits: { memory: 512Mi }
              securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false }
              volumeMounts: [{ name: spec, mountPath: /etc/graphcube }]
          containers:
            - name: gc
              image: graphcube
              args: [gc, /etc/graphcube/cube.toml]
              envFrom:
                - secretRef: { name: graphcube-store }
                - secretRef: { name: graphcube-token }
              resources:
                requests: { cpu: 100m, memory: 128Mi }
                limits: { memory: 512Mi }
              securityContext: { readOnlyRootFilesystem: true, allowPrivilegeEscalation: false }
              volumeMounts: [{ name: spec, mountPath: /etc/graphcube }]
          volumes: [{ name: spec, configMap: { name: graphcube-spec } }]
