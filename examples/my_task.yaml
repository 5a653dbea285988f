task: machine.yaml
runs: 20
steps: 2000
grid:
  alpha: 2^-10 .. 2^0
  lambda: 0
algorithms: [td, etd, tdrc]
