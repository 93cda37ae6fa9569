# First create the spec and the two secrets, and set the image below:
#   kubectl create configmap graphcube-spec --from-file=cube.toml
#   kubectl create secret generic graphcube-token --from-literal=GRAPHCUBE_TOKEN=…
#   kubectl create secret generic graphcube-store --from-literal=AWS_ACCESS_KEY_ID=… …
#   kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [scheduler.yaml, executors.yaml, coordinator.yaml, refresh.yaml, network-policy.yaml]
images:
  - { name: graphcube, newName: graphcube, newTag: 0.1.0 }
