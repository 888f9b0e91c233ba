# Three coordinators. Build deploy/Dockerfile, push it, and name it under `image` below. Then:
#
#   openssl rand -hex 32 | kubectl create secret generic regent --from-file=secret=/dev/stdin
#   kubectl apply -f deploy/kubernetes/regent.yaml
#   kubectl exec regent-0 -- regent group add mymaster redis-0.redis:6379
apiVersion: v1
kind: Service
metadata:
  name: regent-peers
  labels: {app.kubernetes.io/name: regent}
spec:
  clusterIP: None
  # A pod is ready only once the cluster has formed, so pods must find each other before that.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: regent}
  ports:
    - {name: peer, port: 28379, targetPort: peer}
    - {name: gossip, port: 28379, targetPort: gossip, protocol: UDP}
---
# The ready pods. Give Sentinel clients the three names regent-N.regent-peers instead: a pod that has
# lost its quorum is not ready, and still answers the look-ups that it can vouch for.
apiVersion: v1
kind: Service
metadata:
  name: regent
  labels: {app.kubernetes.io/name: regent}
spec:
  selector: {app.kubernetes.io/name: regent}
  ports:
    - {name: sentinel, port: 26379, targetPort: sentinel}
    - {name: http, port: 27379, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: regent
  labels: {app.kubernetes.io/name: regent}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: regent}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: regent
  labels: {app.kubernetes.io/name: regent}
spec:
  serviceName: regent-peers
  replicas: 3
  # In order, the first pod would wait for a quorum and the others for the first pod. Updates still go
  # one pod at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 5
  selector:
    matchLabels: {app.kubernetes.io/name: regent}
  template:
    metadata:
      labels: {app.kubernetes.io/name: regent}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "27379"}
    spec:
      # A Service named regent would otherwise set REGENT_PORT to a URL.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # The default would make the Raft log readable by the group at every start.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          # Two coordinators on one machine would lose the quorum together.
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: regent}
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: regent}
      containers:
        - name: regent
          image: regent:dev
          args:
            - serve
            - --name=$(POD_NAME)
            - --bind=0.0.0.0
            - --advertise=$(POD_NAME).regent-peers.$(POD_NAMESPACE).svc
            - --join=regent-0.regent-peers.$(POD_NAMESPACE).svc,regent-1.regent-peers.$(POD_NAMESPACE).svc,regent-2.regent-peers.$(POD_NAMESPACE).svc
            - --expect=3
            - --data-dir=/var/lib/regent/data
            - --log-format=json
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - {name: REGENT_SECRET_FILE, value: /etc/regent/secrets/secret}
          ports:
            - {name: sentinel, containerPort: 26379}
            - {name: http, containerPort: 27379}
            - {name: peer, containerPort: 28379}
            - {name: gossip, containerPort: 28379, protocol: UDP}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            # No CPU limit: a throttled leader misses its heartbeats.
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/regent}
            - {name: secrets, mountPath: /etc/regent/secrets, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: regent, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
