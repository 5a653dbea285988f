# The experiment behind this folder. To repeat it: offpolicy run resolved.yaml --out DIR
name: stored
task: collision
runs: 3
steps: 40
seed: 0
select_by: ve
measures: [ve]
algorithms:
  etd:
  - algorithm: etd
    alpha: [0.01, 0.1]
    lambda: [0.0, 0.9]
  td:
  - algorithm: td
    alpha: [0.01, 0.1]
    lambda: [0.0, 0.9]
provenance:
  format_version: 1
  task: collision
  rerun_trajectories: sampled
  rerun_features: sampled
  versions: {offpolicy: 0.1.0, python: 3.11.7, numpy: 2.4.6, llvmlite: 0.50.0, pyarrow: 26.0.1, scipy: 1.17.1,
    matplotlib: 3.11.2, snakemake: 9.27.2}
