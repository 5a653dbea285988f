task: collision_task.yaml
runs: 10
steps: 5000

grid:
  alpha: 2^-12 .. 2^-2
  lambda: [0, 0.9]

algorithms: [td, etd, vtrace]
