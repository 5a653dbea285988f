"""Checks that Snakemake and its SLURM plugin still have the private names that we rely on."""

from importlib import metadata

from offpolicy.common.errors import InputError

# The minor versions that are tested. pyproject.toml holds each package to the same.
TESTED = {"snakemake": "9.27", "snakemake-executor-plugin-slurm": "2.8"}


def require_names(package: str, owner: object, *names: str) -> None:
    """Raises an InputError unless `owner`, which comes from `package`, has all these attributes."""
    for name in names:
        if not hasattr(owner, name):
            raise InputError(
                f"{package} {metadata.version(package)} has no `{name}`, which offpolicy relies "
                f"on. Install the version that is tested: pip install '{package}=="
                f"{TESTED[package]}.*'"
            )
