"""What ``mpirun`` (Open MPI 4 and 5) and ``srun`` tell a process about its job."""

import os
import re
import zlib
from typing import NamedTuple

LOOPBACK = "127.0.0.1"
_OPEN_MPI_4 = "OMPI_MCA_orte_hnp_uri"
_PORTS = range(61440, 65536)  # above those that Linux hands out by itself


class Launch(NamedTuple):
    """`job` is the same in all processes of a job. `host` is that of process 0, if it is told."""

    name: str
    job: str
    host: str | None
    processes: int
    rank: int
    index_on_node: int

    @property
    def coordinator(self) -> str | None:
        port = _PORTS[zlib.crc32(self.job.encode()) % len(_PORTS)]
        return self.host and f"{self.host}:{os.environ.get('JAX_COORDINATOR_PORT', port)}"


def find_launch() -> Launch | None:
    """Open MPI comes first, as ``mpirun`` may run inside a Slurm job."""
    try:
        return _open_mpi() if "OMPI_COMM_WORLD_SIZE" in os.environ else _slurm()
    except (KeyError, ValueError):
        return None


def _open_mpi() -> Launch:
    """Process 0 is taken to be where ``mpirun`` is."""
    size, rank = (int(os.environ[f"OMPI_COMM_WORLD_{key}"]) for key in ("SIZE", "RANK"))
    if job := os.environ.get(_OPEN_MPI_4):  # 123.0;tcp://10.0.0.1,10.1.0.1:34911
        name, pattern = "Open MPI 4", r"tcp://([^,:]+)|tcp6://\[([^,\]]+)"
        hosts = [four or f"[{six}]" for four, six in re.findall(pattern, job)]
    else:  # prterun-node1-4711@1
        name, job = "Open MPI 5", os.environ.get("PMIX_NAMESPACE", "")
        hosts = re.findall(r"^[^-]+-(.+)-\d+@\d+$", job)
    if size == int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", 1)):
        hosts = [LOOPBACK]
    on_node = int(os.environ.get("OMPI_COMM_WORLD_LOCAL_RANK", 0))
    return Launch(name, job, hosts[0] if hosts else None, size, rank, on_node)


def _slurm() -> Launch:
    nodes = os.environ["SLURM_STEP_NODELIST"]  # node[007-009,012],other
    host = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]
    job = f"{os.environ['SLURM_JOB_ID']}.{os.environ.get('SLURM_STEP_ID', 0)}"
    size, rank, on_node = (int(os.environ[f"SLURM_{k}"]) for k in ("NTASKS", "PROCID", "LOCALID"))
    return Launch("Slurm", job, LOOPBACK if host == nodes else host, size, rank, on_node)
