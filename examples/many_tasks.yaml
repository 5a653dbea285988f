tasks:
  boyan:                                                        # The label is the task.
  walk: {task: {name: random_walk, states: 19}, episodes: 10}   # With keys of its own.
  hard: {task: {name: collision, turnaway: [0.3, 0.5, 0.7]}}    # A task for each value.
runs: 20
steps: 5000
grid: {alpha: 2^-12 .. 2^-1, lambda: [0, 0.9]}
algorithms: [td, etd, tdrc]
