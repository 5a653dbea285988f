task: boyan
runs: 20
steps: 2000

grid:
  alpha: 2^-8 .. 2^0
  lambda: [0, 0.5, 0.9, 1]

algorithms:
  td:
  True online TD: {algorithm: true_online.py}
