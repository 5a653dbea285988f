# Truncated Emphatic TD (Zhang & Whiteson 2022) on Baird's counterexample, with targets that take
# the dashed action ever more often.
tasks:
  baird: {task: {name: baird, dashed: [0, 0.04, 0.08, 0.12]}}
runs: 30
steps: 500_000
evaluate_every: 100

grid:
  alpha: 2^-20 .. 2^-5

algorithms:
  td: {lambda: 0}
  n = 2: {algorithm: truncated_etd, n: 2}
  n = 4: {algorithm: truncated_etd, n: 4}
  n = 8: {algorithm: truncated_etd, n: 8}
  etd: {lambda: 0}
