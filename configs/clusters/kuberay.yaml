# A sweep on Kubernetes with the KubeRay operator. NOT RUN by this project, which has no Kubernetes:
# adapt it, and try it small first.
#
# It needs an image with qsweep[cluster] installed, and a ReadWriteMany claim named qsweep-data that holds
# study.toml. A job that is retried resumes from the store.
# This is your own Ray, with Ray's defaults: see "Your own cluster" in docs/guides/long-sweeps.md.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: qsweep
spec:
  entrypoint: qsweep run /data/study.toml -o /data/result.zarr --ray auto
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    # The sweep asks for the cores that it can use, and gives them back.
    enableInTreeAutoscaling: true
    headGroupSpec:
      # The head's cores are the driver's.
      rayStartParams: { num-cpus: "0" }
      template:
        spec:
          containers:
            - name: head
              image: &image YOUR-IMAGE
              env: &env [{ name: RAY_USAGE_STATS_ENABLED, value: "0" }]
              resources: { limits: { cpu: 2, memory: 8Gi } }
              volumeMounts: &mounts [{ name: data, mountPath: /data }]
          volumes: &volumes [{ name: data, persistentVolumeClaim: { claimName: qsweep-data } }]
    workerGroupSpecs:
      - groupName: cpu
        replicas: 1
        minReplicas: 0
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                env: *env
                resources: { limits: { cpu: 16, memory: 32Gi } }
                volumeMounts: *mounts
            volumes: *volumes
      # For GPUs, raise maxReplicas and install qsweep with its cuda extra.
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 0
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                env: *env
                resources: { limits: { cpu: 4, memory: 16Gi, nvidia.com/gpu: 1 } }
                volumeMounts: *mounts
            volumes: *volumes
