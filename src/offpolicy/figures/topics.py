"""Words the questions that figures answer. A page folds each figure under its question."""

ANSWER = "Which is best?"  # Its figure stands beside the ranking, unfolded.
PREDICTIONS = "How good are the predictions?"
SPEED = "How fast does each learn?"
PARAMETERS = "How much do the step size and the other parameters matter?"
RUNS = "How much do single runs differ?"
TUNING = "What does tuning cost, and does it flatter?"
TASK = "What is the task, and what can be learned on it?"
EACH_TASK = "How does each do on each task?"
PAIRS = "How does each stand to each other one?"
ONE_SETTING = "What if one setting must serve all tasks?"
