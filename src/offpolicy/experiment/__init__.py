"""An experiment: its file's keys, checked and resolved into instances."""
