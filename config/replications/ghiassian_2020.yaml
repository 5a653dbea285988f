# The five tasks of Ghiassian et al. (2020), "Gradient Temporal-Difference Learning with Regularized
# Corrections". Their Vtrace and GTD2 differ from ours, so every rule comes from ghiassian_2020.py.
tasks:
  tabular: {task: random_walk_tabular}
  inverted: {task: random_walk_inverted}
  dependent: {task: random_walk_dependent}
  boyan: {task: boyan}
  baird: {task: baird}
runs: 200
steps: 3000
measures: [pbe]

grid:
  alpha: 2^-7 .. 2^0

algorithms:
  TD: {algorithm: &constant ghiassian_2020.py:constant, method: td}
  Vtrace: {algorithm: *constant, method: vtrace}
  HTD: {algorithm: *constant, method: htd}
  TDC: {algorithm: *constant, method: tdc}
  GTD2: {algorithm: *constant, method: gtd2, eta: 2^0 .. 2^6}
  TDRC: {algorithm: *constant, method: tdrc}
  Adagrad TD: {algorithm: &adagrad ghiassian_2020.py:adagrad, method: td}
  Adagrad Vtrace: {algorithm: *adagrad, method: vtrace}
  Adagrad HTD: {algorithm: *adagrad, method: htd}
  Adagrad TDC: {algorithm: *adagrad, method: tdc}
  Adagrad GTD2: {algorithm: *adagrad, method: gtd2, eta: 2^0 .. 2^6}
  Adagrad TDRC: {algorithm: *adagrad, method: tdrc}
