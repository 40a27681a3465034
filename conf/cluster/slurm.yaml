# @package _global_
# A Slurm job array, requeued when pre-empted or out of time.
defaults:
  - override /hydra/launcher: submitit_slurm

cluster:
  partition: null
  account: null
  gpus: null # for each job; null is 1 with device=gpu
  gres: null # asks for GPUs by type, as in gpu:a100:1, in place of gpus
  cpus: null # for each job; null is the cluster's default
  memory_gb: null
  minutes: 60
  parallel: 64 # jobs at a time

hydra:
  launcher:
    submitit_folder: ${hydra.sweep.dir}
    partition: ${cluster.partition}
    account: ${cluster.account}
    gpus_per_node: ${cluster.gpus}
    gres: ${cluster.gres}
    cpus_per_task: ${cluster.cpus}
    mem_gb: ${cluster.memory_gb}
    timeout_min: ${cluster.minutes}
    array_parallelism: ${cluster.parallel}
    # A requeued job resumes from its own chunks, so it needs no time to save anything.
    signal_delay_s: 30
    max_num_timeout: 100
    additional_parameters:
      requeue: true
