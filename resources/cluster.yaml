# A Dask cluster. Choose this profile with MISSING_PIPELINE_PROFILE=cluster, or --resources resources/cluster.yaml.
home: output
dask_scheduler: tcp://127.0.0.1:8786
