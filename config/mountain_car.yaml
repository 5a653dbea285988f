# TD(0) and Emphatic TD(0) on Mountain Car, after Ghiassian, Rafiee & Sutton (2017).
# Each task's report judges the claims that are about it. docs/replications.md has the rules.
name: mountain_car
tasks:
  on_policy:
    task: {name: mountain_car, epsilon: 0}
    steps: 2000000
  off_policy:
    task: {name: mountain_car, epsilon: 0.1}
    steps: 200000
runs: 30
grid:
  lambda: 0
algorithms:
  td: {alpha: 2^-14 .. 2^-2}
  etd: {alpha: 2^-22 .. 2^-7}
