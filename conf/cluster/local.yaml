# @package _global_
# Each job in a process of its own, on this machine.
defaults:
  - override /hydra/launcher: submitit_local

cluster:
  parallel: null # jobs at a time; null is one for each core up to 8, or 1 with a GPU
  gpus: null # for each job; null is 1 with device=gpu

hydra:
  launcher:
    submitit_folder: ${hydra.sweep.dir}
    gpus_per_node: ${cluster.gpus}
    timeout_min: 525600
