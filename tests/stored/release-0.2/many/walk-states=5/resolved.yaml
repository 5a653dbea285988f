# The experiment behind this folder. To repeat it: offpolicy run resolved.yaml --out DIR
name: walk, states=5
task: random_walk
runs: 2
rerun_runs: 2
steps: 40
seed: 0
select_by: ve
measures: [ve]
algorithms:
  etd:
  - algorithm: etd
    alpha: [0.03125, 0.125]
    lambda: [0.5]
  td:
  - algorithm: td
    alpha: [0.03125, 0.125]
    lambda: [0.5]
provenance:
  format_version: 1
  task: random_walk
  rerun_trajectories: sampled
  rerun_features: fixed
  versions: {offpolicy: 0.1.0, python: 3.11.7, numpy: 2.4.6, llvmlite: 0.50.0, pyarrow: 26.0.1, scipy: 1.17.1,
    matplotlib: 3.11.2, snakemake: 9.27.2}
