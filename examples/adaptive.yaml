# Two rules of one's own against tuned baselines: offpolicy run examples/adaptive.yaml
task: collision
runs: 20
steps: 10000

grid:
  alpha: 2^-14 .. 2^0
  lambda: [0, 0.5, 0.9, 1]

algorithms:
  td:
  etd:
  tdrc:
  Adam TD: {algorithm: adaptive.py:adam_td, beta1: [0, 0.9]}
  RMSProp TD: {algorithm: adaptive.py:rmsprop_td, decay: [0.9, 0.99, 0.999]}
