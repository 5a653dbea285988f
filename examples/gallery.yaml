# A study that has every figure of a finite task.
task: collision
runs: 20
steps: 10000
measures: [ve, pbe]
grid:
  alpha: 2^-14 .. 2^0
  lambda: [0, 0.5, 0.9, 1]
  eta: [0.25, 1, 4]
algorithms:
  etd_beta: {beta: [0, 0.5, 0.9]}
  nstep_td: {n: [1, 2, 4, 8]}
  gtd:
  gtd2:
  tdrc: {reg: [0.1, 1]}
  tree_backup:
