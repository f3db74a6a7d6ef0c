# A sweep on Kubernetes, for Dask's operator (https://kubernetes.dask.org). The operator starts the
# scheduler, the workers and the client, and removes the cluster when the client ends.
#
# Push the image of configs/Dockerfile. Then set the image, the bucket and the role below, and run:
#
#   kubectl apply --filename configs/daskjob.yaml
#   kubectl logs --follow lpclust-sweep-runner

# The pods reach the bucket with this account's role, so no key is stored. The annotation is that of EKS.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: lpclust
  annotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::123456789012:role/my-role
automountServiceAccountToken: false  # they have no use for Kubernetes' own API
---
# Whoever reaches a scheduler or a worker can run code on it, so only the job's own pods may. This needs a
# network plugin that enforces policies. To scale a running job down, admit the operator's pod too.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: lpclust-sweep
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: lpclust-sweep
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: lpclust-sweep
---
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: lpclust-sweep  # the labels above and below repeat it
spec:
  job:
    spec:
      restartPolicy: Never  # bad input would only be refused again
      serviceAccountName: lpclust
      containers:
        - name: client
          image: &image registry.example/lpclust:0.4.0
          # The operator sets DASK_SCHEDULER_ADDRESS, for the client and the workers.
          args:
            - lpclust
            - elbow
            - s3://my-bucket/embeddings/
            - --k=1:30
            - --output=s3://my-bucket/results/curve.json
            - --timeout=600  # the other pods may have to wait for a node
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext: &unprivileged
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          containers:
            - name: scheduler
              image: *image
              # To scale down, the operator first calls the HTTP port, and stops if nothing answers there.
              args: [dask, scheduler, --no-dashboard, --dashboard-address=:8787]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
              securityContext: *unprivileged
        service:
          type: ClusterIP  # no address outside the cluster
          selector:
            dask.org/cluster-name: lpclust-sweep
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
      worker:
        replicas: 4
        spec:
          serviceAccountName: lpclust
          containers:
            - name: worker
              image: *image
              # Dask takes its threads and its memory from the limits.
              args: [dask, worker, --name=$(DASK_WORKER_NAME), --no-dashboard, --dashboard-address=127.0.0.1:0]
              resources:
                limits: {cpu: "4", memory: 8Gi}
              securityContext: *unprivileged
