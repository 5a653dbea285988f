"""Steps a Gymnasium environment, and checks what a task assumes of it."""
