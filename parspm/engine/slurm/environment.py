"""Give SLURM's commands the caller's environment, without the variables that would change their meaning."""

import os

from parspm.engine.launchers import LAUNCHER_VARIABLES

# Variables that filter what the commands act on; that describe the job or the step that the caller is in, and would be
# passed on to a new one; or that srun would read as options there.
_DROPPED_PREFIXES = ("SQUEUE_", "SCANCEL_", "SCONTROL_", "SLURM_", "SLURMD_", "SRUN_", "PMIX_")
# These say how to reach SLURM or how to start MPI, and nothing about any job.
_KEPT_SETTINGS = (
    *("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_SACK_SOCKET", "SLURM_UMASK"),
    *("SLURM_MPI_TYPE", "SLURM_PMIX_DIRECT_CONN", "SLURM_PMIX_DIRECT_CONN_UCX", "SLURM_PMIX_TIMEOUT"),
)
# Other SBATCH_ variables stay as defaults, since sites hand out accounts and partitions in them. What was asked for
# goes on sbatch's command line, which outranks them. No option can undo these few; the PMI_ ones belong to a launcher.
_DROPPED_NAMES = ("SBATCH_ARRAY_INX", "SBATCH_WAIT", "SBATCH_ERROR", "SBATCH_NO_REQUEUE", "PMI_FD", "PMI_PORT")


def clean_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if _is_harmless(name)}


def _is_harmless(name: str) -> bool:
    if name in _KEPT_SETTINGS or name.startswith("PMIX_MCA_"):
        return True
    return not (name.startswith(_DROPPED_PREFIXES) or name in _DROPPED_NAMES or name in LAUNCHER_VARIABLES)
