# @package _global_
# Each job in a process of its own, on this machine.
defaults:
  - override /hydra/launcher: submitit_local # for its keys alone: mse.command.local starts the jobs

cluster:
  parallel: null # jobs at a time; null is one for each core up to 8, or for each set of GPUs
  gpus: null # for each job; null is 1 with device=gpu
