# Baird's counterexample, where TD diverges. √VE falls slowly here, so √PBE selects.
task: baird
runs: 20
steps: 5000
measures: [ve, pbe]
select_by: pbe

grid:
  alpha: 2^-16 .. 2^-2
  lambda: &bootstrapping [0]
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
