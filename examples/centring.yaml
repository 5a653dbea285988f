# A measure that reads the rule's state: offpolicy run examples/centring.yaml
task: {name: two_loops, gamma: 0.99}
runs: 10
steps: 5000
measures: centring.py:centred_ve

grid:
  alpha: 2^-6 .. 2^0

algorithms:
  TD: {algorithm: centring.py:centred_td, eta: 0}
  Centred TD: {algorithm: centring.py:centred_td, eta: 2^-8 .. 2^-2}
