# hydra/launcher=slurm. Name your partition or account as in hydra.launcher.partition=gpu, and use
# hydra.launcher.gpus_per_node=null where there are no GPUs.
defaults:
  - submitit_slurm

nodes: 1
tasks_per_node: 1 # a job is one process
cpus_per_task: 8
mem_gb: 32
gpus_per_node: 1
timeout_min: 240
max_num_timeout: 20 # requeues after a time-out; each carries on from the run's last checkpoint
array_parallelism: 16
additional_parameters: { requeue: true } # for clusters where that is not the default
setup:
  - export OMP_NUM_THREADS=${hydra.launcher.cpus_per_task}
