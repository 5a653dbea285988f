# Collision at λ = 0, where Emphatic TD leads. The likelier the behaviour is to turn away, the
# larger the ratios that its emphasis multiplies together.
tasks:
  collision: {task: {name: collision, turnaway: [0.3, 0.5, 0.7, 0.8, 0.9, 0.95]}}
runs: 100
steps: 20000

grid:
  alpha: 2^-18 .. 2^0
  lambda: 0

algorithms:
  td:
  etd:
  etd_beta: {beta: [0.2, 0.4, 0.6, 0.8]}
  tdrc:
  proximal_gtd2: {eta: [2^-6, 2^-4, 2^-2, 1, 4]}
