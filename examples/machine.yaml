states: [new, worn, broken]
actions: [work, repair]
gamma: 0.9
start: new
transitions:           # Probability 1 and reward 0, unless they are given.
  - {state: new, action: work, next: new, probability: 0.7, reward: 2}
  - {state: new, action: work, next: worn, probability: 0.3, reward: 2}
  - {state: worn, action: work, next: worn, probability: 0.6, reward: 1}
  - {state: worn, action: work, next: broken, probability: 0.4}
  - {state: worn, action: repair, next: new, reward: -1}
  - {state: broken, action: repair, next: new, reward: -5}
behaviour: uniform     # It makes the data.
target: {new: work, worn: repair, broken: repair}    # Its values are learned.
features: {new: [1, 0], worn: [1, 1], broken: [1, 2]}
