apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: echo
spec:
  serviceName: echo-pods
  replicas: 3
  # No member is ready until the group has formed, and that takes all three.
  podManagementPolicy: Parallel
  # Time for a restarted copy to catch up before the next member is restarted.
  minReadySeconds: 30
  selector:
    matchLabels:
      app.kubernetes.io/name: echo
  template:
    metadata:
      labels:
        app.kubernetes.io/name: echo
    spec:
      automountServiceAccountToken: false
      # They would be variables that start with ECHO_.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: echo
      securityContext:
        runAsNonRoot: true
        runAsUser: 10049
        runAsGroup: 10049
        fsGroup: 10049
        fsGroupChangePolicy: OnRootMismatch
        # RuntimeDefault blocks io_uring. This is ../seccomp.json, in the kubelet's seccomp directory on each node.
        seccompProfile:
          type: Localhost
          localhostProfile: echo.json
      containers:
        - name: echo
          image: echo-nfs
          envFrom:
            - configMapRef:
                name: echo
          env:
            - name: ECHO_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            # A member looks these names up once. Its own is in its /etc/hosts, and gives the pod's address, which it
            # binds. The others lead to Services, whose addresses outlive the pods. So they must stay short names.
            - name: ECHO_MEMBER
              value: echo-0=echo-0:7400,echo-1=echo-1:7400
            - name: ECHO_WITNESS
              value: echo-2=echo-2:7400
            - name: ECHO_KEY_FILE
              value: /etc/echo/echo.key
          ports:
            - { name: nfs, containerPort: 2049 }
            - { name: group, containerPort: 7400, protocol: UDP }
            - { name: http, containerPort: 8080 }
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 2
          # Not /healthz, which also fails on a sound member whose peers are down.
          startupProbe:
            httpGet: { path: /status, port: http }
            periodSeconds: 2
            failureThreshold: 450
          livenessProbe:
            httpGet: { path: /status, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
          # No limit on the processor: a member that is throttled loses its lease.
          resources:
            requests: { cpu: "1", memory: 1536Mi }
            limits: { memory: 1536Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: data, mountPath: /var/lib/echo }
            - { name: key, mountPath: /etc/echo, readOnly: true }
      volumes:
        # kubectl create secret generic echo-key --from-file echo.key
        - name: key
          secret:
            secretName: echo-key
            defaultMode: 0440
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 20Gi
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: echo
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: echo
