# Two copies and a witness behind a Service. See docs/packaging.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - group.yaml
  - services.yaml
images:
  # Where you pushed the image that the Dockerfile makes.
  - name: echo-nfs
    newName: echo-nfs
    newTag: 0.1.0
configMapGenerator:
  # Any ECHO_* variable. A change restarts the members one at a time.
  - name: echo
    literals:
      # The nodes' network: it is the kubelet that mounts a volume, and not the pod.
      - ECHO_ALLOW=10.0.0.0/16(rw,insecure)
      # Less than the volumes in group.yaml.
      - ECHO_SIZE=16G
      - ECHO_CACHE=1G
