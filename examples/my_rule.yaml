task: collision
runs: 20
steps: 10000
grid:                  # Values for every algorithm that has the parameter.
  alpha: 2^-14 .. 2^0
  lambda: 0.9
algorithms:
  td:
  etd:
  Normalised TD: {algorithm: my_rules.py:normalised_td, damping: [0.001, 0.01, 0.1]}
