# Tuned baselines on the small tasks. `offpolicy run my_rules.py` adds your rules to this file's.
tasks:
  collision:
  rooms:
  # Traces give runs so rare and large that no mean can be trusted, and √VE hardly falls.
  baird: {grid: {lambda: 0}, measures: pbe}
  boyan:
  random_walk_tabular:
  random_walk_inverted:
  random_walk_dependent:
  random_walk_19: {task: {name: random_walk, states: 19}}
  random_mdp: {task: {name: random_mdp, states: 20, features: {random_binary: 8}}}
runs: 20
rerun_runs: 50
steps: 5000

# These reach your rule too, if it has the parameter.
grid:
  alpha: 2^-14 .. 2^0
  lambda: [0, 0.5, 0.9, 1]

algorithms:
  td:
  etd:
  gtd: &second_step_size {eta: [2^-4, 2^-2, 1, 4, 16]}
  gtd2: *second_step_size
  htd: *second_step_size
  tdrc:
  vtrace:
