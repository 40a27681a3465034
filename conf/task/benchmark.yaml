# Measure your throughput, and check your device against the CPU.
_target_: mse.tasks.benchmark.benchmark
