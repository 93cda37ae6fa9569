# Without TLS the cluster's ports have no authentication, so only graphcube's own pods may reach them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: graphcube-cluster }
spec:
  podSelector:
    matchLabels: { app: graphcube }
    matchExpressions: [{ key: role, operator: In, values: [scheduler, executor] }]
  policyTypes: [Ingress]
  ingress:
    - from: [{ podSelector: { matchLabels: { app: graphcube } } }]
