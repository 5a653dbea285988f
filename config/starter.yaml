# An experiment. `offpolicy plan experiment.yaml` shows its cost, and `offpolicy run` runs it.
# `offpolicy list` shows the tasks, the algorithms and their parameters.

name: experiment     # Results go to results/<name>.
task: collision      # A built-in task, or a task file.
runs: 20
steps: 10000
seed: 0
# features: features.npy        # Your own features: (runs, states, features).
# transitions: transitions.csv  # Your own experience: run, state, action, next_state.
# measures: [ve, pbe]           # The projected Bellman error too.

# Values for every algorithm that has the parameter.
grid:
  alpha: 2^-14 .. 2^0
  lambda: [0, 0.5, 0.9, 1]

# Each label is also the algorithm, unless it names one.
algorithms:
  td:
  etd:
  gtd: {eta: 2^-4 .. 2^4}
  tdrc_tuned: {algorithm: tdrc, eta: [0.25, 1, 4], reg: [0.1, 1]}
  # mine: {algorithm: my_rules.py:my_rule}
