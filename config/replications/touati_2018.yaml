# Touati et al. (2018): on two states, Tree Backup and Retrace diverge and their gradient forms
# converge. The report of the task `paper` judges that. docs/replications.md has the rules.
tasks:
  paper: {task: touati}
  # At λ = 1 they diverge only above γ = 10/11, so here all four should converge.
  control: {task: {name: touati, gamma: 0.8}}
runs: 50
steps: 1_000_000
evaluate_every: 100
criterion: final

grid:
  alpha: 2^-12 .. 2^-4
  lambda: 1
  eta: 2^-2 .. 2^2

algorithms: [q_tree_backup, retrace, gtb, gretrace]
