# True online TD(λ) against TD(λ) on random processes, after van Seijen et al. (2016).
tasks:
  small:
    task:
      name: random_mdp
      states: 10
      branching: 3
      actions: 1
      gamma: 0.99
      features: &features [tabular, binary, {random_normal: 5}]
    steps: 100
  large:
    task: {name: random_mdp, states: 100, branching: 10, actions: 1, gamma: 0.99, features: *features}
    steps: 1000
runs: 50

grid:
  alpha: 2^-12 .. 2^1
  lambda: [0, 0.5, 0.8, 0.9, 0.95, 0.99, 1]

algorithms:
  td:
  true_online_td:
