# Prometheus rules for a cube that is refreshed every night. Scrape each server's /metrics, with the token.
groups:
  - name: graphcube
    rules:
      - alert: GraphcubeRefreshFails
        expr: graphcube_refresh_failures > 0
        for: 30m
        annotations: { summary: "A server's refresh keeps failing. /api/status has the error." }
      # A night with no change publishes no version, so the version's age would raise false alarms.
      - alert: GraphcubeRefreshOverdue
        expr: time() - graphcube_refresh_succeeded_timestamp_seconds > 30 * 3600
        annotations: { summary: "No refresh of this server has succeeded for 30 hours." }
      - alert: GraphcubeCheckFailed
        expr: graphcube_checks_failed > 0
        annotations: { summary: "The last build failed a check, and published nothing." }
      - alert: GraphcubeUnhealthy
        expr: graphcube_healthy == 0
        for: 10m
        annotations: { summary: "A server cannot read its version. /health says why." }
      - alert: GraphcubeStoreDamaged
        expr: graphcube_damaged_files > 0
        for: 1h
        annotations: { summary: "Files of the store are damaged. Run `graphcube verify`, and then a build." }

  # For kubernetes/refresh.yaml, where the servers do not build. These need kube-state-metrics.
  - name: graphcube-cronjob
    rules:
      - alert: GraphcubeRefreshJobFailed
        expr: kube_job_failed{job_name=~"graphcube-refresh-.*", condition="true"} > 0
        annotations: { summary: "A nightly build has failed or passed its deadline. Delete the job to clear this." }
      - alert: GraphcubeRefreshJobOverdue
        expr: time() - kube_cronjob_status_last_successful_time{cronjob="graphcube-refresh"} > 30 * 3600
        annotations: { summary: "No nightly build has succeeded for 30 hours." }
