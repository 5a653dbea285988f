# The Collision task as a task file. It gives the built-in task's results.
name: collision
states: 8
actions: [forward, turnaway]
gamma: 0.9
start: [0, 1, 2, 3]

transitions:
  - {state: 0, action: forward, next: 1}
  - {state: 1, action: forward, next: 2}
  - {state: 2, action: forward, next: 3}
  - {state: 3, action: forward, next: 4}
  - {state: 4, action: forward, next: 5}
  - {state: 5, action: forward, next: 6}
  - {state: 6, action: forward, next: 7}
  - {state: 7, action: forward, next: end, reward: 1}
  - {state: 4, action: turnaway, next: end}
  - {state: 5, action: turnaway, next: end}
  - {state: 6, action: turnaway, next: end}
  - {state: 7, action: turnaway, next: end}

behaviour: uniform  # over the actions that a state has
target: forward
features: {random_binary: 6, active: 3}
