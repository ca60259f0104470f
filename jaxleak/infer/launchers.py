"""What ``mpirun`` (Open MPI 4 and 5) and ``srun`` tell a process about its job.

JAX reads these variables only inside ``initialize``, too late for the rendezvous. It does not know
Open MPI 5, and takes the GPU of a task's index even where the task sees only its own.
"""

import os
import re
import zlib
from typing import NamedTuple

LOOPBACK = "127.0.0.1"
_OPEN_MPI_4 = "OMPI_MCA_orte_hnp_uri"
_PORTS = range(61440, 65536)  # above those that Linux hands out by itself
_VISIBLE = "CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"


class Launch(NamedTuple):
    """One process's place in its job.

    Attributes:
        job: The same in all processes of a job.
        host: That of process 0, if it is told.
        gpus: Its share of the GPUs that it sees, counted from 0. None is all of them.
    """

    name: str
    job: str
    host: str | None
    processes: int
    rank: int
    gpus: list[int] | None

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
    on_node = int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", 0))
    # Version 4: 123.0;tcp://10.0.0.1,10.1.0.1:34911. Version 5: prterun-node1-4711@1.
    job = os.environ.get(_OPEN_MPI_4) or os.environ.get("PMIX_NAMESPACE", "")
    found = re.search(r"tcp://([^,:]+)|tcp6://([^,\]]+)|^[^-]+-(.+)-\d+@\d+$", job)
    host = found and found[found.lastindex or 0] + "]" * (found.lastindex == 2)
    gpus = _own_gpus(int(os.environ.get("OMPI_COMM_WORLD_LOCAL_RANK", 0)), on_node or size)
    return Launch("Open MPI", job, LOOPBACK if size in (1, on_node) else host, size, rank, gpus)


def _slurm() -> Launch:
    nodes = os.environ["SLURM_STEP_NODELIST"]  # node[007-009,012],other
    host = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]
    job = f"{os.environ['SLURM_JOB_ID']}.{os.environ.get('SLURM_STEP_ID', 0)}"
    size, rank, index = (int(os.environ[f"SLURM_{k}"]) for k in ("NTASKS", "PROCID", "LOCALID"))
    # All take the share of the fullest node, as they need equal numbers of devices.
    tasks = _numbers("SLURM_STEP_TASKS_PER_NODE") or _numbers("SLURM_TASKS_PER_NODE")  # 4(x2),3
    gpus = _own_gpus(
        index, max(tasks, default=size), sum(_numbers("SLURM_GPUS_PER_TASK"))
    )  # a100:2
    return Launch("Slurm", job, LOOPBACK if host == nodes else host, size, rank, gpus)


def _numbers(variable: str) -> list[int]:
    """Those that stand alone in its value, and are no part of a name or of a repeat count."""
    return list(map(int, re.findall(r"\b\d+(?=[,(]|$)", os.environ.get(variable, ""))))


def _own_gpus(index: int, tasks: int, each: int = 0) -> list[int] | None:
    """The GPUs of task `index` of the `tasks` on a node, which may have been promised `each`.

    The launcher may show a task its own GPUs alone, or all of the node's, which are then divided.
    If no variable lists them, there is taken to be one for each task.
    """
    listed = next(filter(None, map(os.environ.get, _VISIBLE)), None)
    seen = len(listed.strip(",").split(",")) if listed else each or tasks
    share = each or max(seen // tasks, 1)
    if share >= seen or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    return [(index * share + n) % seen for n in range(share)]
