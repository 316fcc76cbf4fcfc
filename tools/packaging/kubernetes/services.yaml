# What clients mount. Every member serves them, the witness too.
apiVersion: v1
kind: Service
metadata:
  name: echo
spec:
  selector:
    app.kubernetes.io/name: echo
  ports:
    - { name: nfs, port: 2049, targetPort: nfs }
---
# For the StatefulSet, and for monitoring, which must reach a member that is not ready.
apiVersion: v1
kind: Service
metadata:
  name: echo-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: echo
  ports:
    - { name: http, port: 8080, targetPort: http }
---
# A lasting address for each member, under its pod's name. Members must reach each other in order to become ready.
apiVersion: v1
kind: Service
metadata:
  name: echo-0
spec:
  publishNotReadyAddresses: true
  selector:
    statefulset.kubernetes.io/pod-name: echo-0
  ports:
    - { name: group, port: 7400, targetPort: group, protocol: UDP }
---
apiVersion: v1
kind: Service
metadata:
  name: echo-1
spec:
  publishNotReadyAddresses: true
  selector:
    statefulset.kubernetes.io/pod-name: echo-1
  ports:
    - { name: group, port: 7400, targetPort: group, protocol: UDP }
---
apiVersion: v1
kind: Service
metadata:
  name: echo-2
spec:
  publishNotReadyAddresses: true
  selector:
    statefulset.kubernetes.io/pod-name: echo-2
  ports:
    - { name: group, port: 7400, targetPort: group, protocol: UDP }
