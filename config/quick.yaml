# A few seconds' taste of the paper's study: one or two algorithms from each tier.
name: quick
task: collision
runs: 10
steps: 5000

grid:
  alpha: 2^-14 .. 2^0
  lambda: [0, 0.5, 0.9, 1]

algorithms:
  etd:
  td:
  gtd: {eta: [0.25, 1, 4]}
  tree_backup:
