"""Finds the files that live at the top of the repository, and inside an installed package."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parents[1]
SNAKEFILE = ROOT / "Snakefile"
PAPER_STUDY = ROOT / "config" / "config.yaml"
STARTER = ROOT / "config" / "starter.yaml"
SUITE = ROOT / "config" / "suite.yaml"
CLUSTER_FILES = (
    "cluster/slurm/config.yaml",
    "cluster/generic/config.yaml",
    "cluster/generic/status.sh",
    "cluster/generic/cancel.sh",
    "cluster/one-job.sbatch",
)
JOB_SCRIPT = ROOT / "workflow" / "scripts" / "job.py"


def default_experiment() -> Path:
    """Returns the file of the paper's study, which is this folder's copy if it has one."""
    local = Path("config/config.yaml")
    return local if local.is_file() else PAPER_STUDY
