# Sutton & Barto (2018), "Reinforcement Learning: An Introduction".
runs: 1000

tasks:
  # Figures 12.6 and 12.8 are this task's `sensitivity` figure.
  walk:
    task: {name: random_walk, states: 19}
    episodes: 10
    measures: [uniform_ve]
    grid:
      alpha: [0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]
      lambda: [0, 0.4, 0.8, 0.9, 0.95, 0.975, 0.99, 1]
    algorithms:
      td:
      true_online_td:

  # Figures 11.2 and 11.5. TD blows up, so its curve is in the `curves` table and off the plot.
  baird:
    task: baird
    steps: 1000
    final_share: 0.001 # The last step alone.
    measures: [ve, pbe]
    algorithms:
      td: {alpha: 0.01, lambda: 0}
      TDC: {algorithm: sutton_barto.py:tdc, alpha: 0.005, eta: 10}
