task:
  stream: robot.csv        # A row for each moment, oldest first.
  state: [light, side]     # The columns to predict from.
  cumulant: light          # The column whose discounted sum is predicted.
  gamma: 0.9
  features: {tilings: 4, tiles: 8, separately: true}
runs: 10
grid:
  alpha: 2^-9 .. 2^-1
algorithms:
  TD(0): {algorithm: td, lambda: 0}
  TD(0.9): {algorithm: td, lambda: 0.9}
