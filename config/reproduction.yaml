# The Collision study with 1,000 runs, at four of its values of λ: enough to judge the claims.
name: reproduction
task: collision
runs: 1000
steps: 20000
seed: 0

grid:
  alpha: 2^-18 .. 2^0
  lambda: &bootstrapping [0, 0.5, 0.9, 1]
  zeta: *bootstrapping

algorithms:
  etd:
  etd_beta: {beta: [0, 0.2, 0.4, 0.6, 0.8, 1]}
  td:
  gtd: &second_step_size {eta: 2^-6 .. 2^8}
  gtd2: *second_step_size
  htd: *second_step_size
  proximal_gtd2: *second_step_size
  tdrc:
  # The appendix's study, under its own label so that it stays out of plain TDRC's selection.
  tdrc_tuned: {algorithm: tdrc, eta: [2^-6, 2^-4, 2^-2, 1, 4, 16, 64, 256], reg: [0.01, 0.1, 1]}
  tree_backup:
  vtrace:
  abtd:
