# Boyan's chain: on-policy, with features that can represent the values exactly.
task: boyan
runs: 20
steps: 5000

grid:
  alpha: 2^-10 .. 2^0
  lambda: &bootstrapping [0, 0.5, 0.9, 1]
  zeta: *bootstrapping

algorithms:
  etd:
  etd_beta: {beta: [0.2, 0.5, 0.8]}
  td:
  gtd: &second_step_size {eta: [2^-4, 2^-2, 1, 4, 16]}
  gtd2: *second_step_size
  htd: *second_step_size
  proximal_gtd2: *second_step_size
  tdrc:
  tree_backup:
  vtrace:
  abtd:
  lstd: &ridge {alpha: 2^-6 .. 2^10}
  lsetd: *ridge
