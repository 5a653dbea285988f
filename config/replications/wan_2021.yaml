# Wan, Naik & Sutton (2021): on two loops, Differential TD learns the target's rate and centred
# values, on-policy and off. Each task's report judges that. docs/replications.md has the rules.
tasks:
  on_policy: {task: two_loops}
  off_policy: {task: {name: two_loops, left: 0.9}}
runs: 200
steps: 10_001
measures: [ve, rate_error]

grid:
  alpha: [0.025, 0.05, 0.1, 0.2, 0.4]
  eta: 2^-3 .. 2^1
  lambda: 0
  decay: 0.9995

algorithms: [differential_td, average_cost_td]
