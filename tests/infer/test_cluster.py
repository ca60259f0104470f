"""Processes join on loopback, and every failure is one line and a documented status."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import pytest

import jaxleak
from jaxleak.cli.main import main
from jaxleak.infer import devices
from jaxleak.infer.checkpoint_file import read_checkpoint
from jaxleak.infer.launchers import find_launch
from jaxleak.infer.rendezvous import ClusterError, Member, connect, meet


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()


@pytest.fixture
def launched(monkeypatch):
    def set_variables(**variables):
        kinds = "SLURM", "OMPI", "PMIX", "CUDA_VIS", "HIP_VIS", "ROCR_VIS", "JAX_LOCAL", "JAX_COORD"
        for name in [name for name in os.environ if name.startswith(kinds)]:
            monkeypatch.delenv(name)
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))
        return find_launch()

    return set_variables


RANKS = {"SIZE": 4, "RANK": 3, "LOCAL_SIZE": 2, "LOCAL_RANK": 1}
MPI = {f"OMPI_COMM_WORLD_{key}": value for key, value in RANKS.items()}
SLURM = {"SLURM_JOB_ID": 77, "SLURM_NTASKS": 4, "SLURM_PROCID": 3, "SLURM_LOCALID": 1}


@pytest.mark.parametrize(
    ("variables", "host"),
    [
        (MPI | {"OMPI_MCA_orte_hnp_uri": "19.0;tcp://10.0.0.1,10.1.0.1:34911"}, "10.0.0.1"),
        (MPI | {"OMPI_MCA_orte_hnp_uri": "19.0;tcp6://[fd00::7,fd00::8]:34911"}, "[fd00::7]"),
        (MPI | {"PMIX_NAMESPACE": "prterun-gpu-node-12-4711@1"}, "gpu-node-12"),
        (MPI | {"OMPI_COMM_WORLD_LOCAL_SIZE": 4}, "127.0.0.1"),
        (MPI, None),
        (SLURM | {"SLURM_STEP_NODELIST": "rack[2-3]n[007-009,012],other"}, "rack2n007"),
        (SLURM | {"SLURM_STEP_NODELIST": "first,second"}, "first"),
        (SLURM | MPI | {"SLURM_STEP_NODELIST": "a,b", "PMIX_NAMESPACE": "mpirun-c-5@1"}, "c"),
    ],
)
def test_a_launcher_says_where_process_0_is(launched, variables, host):
    launch = launched(**variables)
    assert (launch.host, launch.processes, launch.rank, launch.gpus) == (host, 4, 3, [1])


def shown(gpus, **slurm):
    return {"CUDA_VISIBLE_DEVICES": gpus} | {f"SLURM_{key}": value for key, value in slurm.items()}


SRUN = SLURM | {"SLURM_STEP_NODELIST": "localhost", "SLURM_STEP_TASKS_PER_NODE": "2(x2)"}
MPIRUN = MPI | {"PMIX_NAMESPACE": "prterun-localhost-5@1"}
# What the second of two tasks on a node is told, and the GPUs that it takes. None is all it sees.
HANDOUTS = {
    "--gpus-per-node=2": (SRUN | shown("0,1"), [1]),
    "--gres=gpu:2 of a larger node": (SRUN | shown("2,3"), [1]),
    "--gpus-per-node=4": (SRUN | shown("0,1,2,3"), [2, 3]),
    "--gpus-per-task=1": (SRUN | shown("0", GPUS_PER_TASK=1), None),
    "--gpus-per-task=a100:2": (SRUN | shown("0,1", GPUS_PER_TASK="a100:2"), None),
    "--gpus-per-task=2 --gpu-bind=none": (SRUN | shown("0,1,2,3", GPUS_PER_TASK=2), [2, 3]),
    "--gpus-per-task=1, unlisted": (SRUN | {"SLURM_GPUS_PER_TASK": 1}, None),
    "--gpu-bind=single:1": (SRUN | shown("1"), None),
    "--ntasks-per-gpu=2": (SRUN | shown("0,1", STEP_TASKS_PER_NODE=4, LOCALID=3), [1]),
    "one task a node": (SRUN | shown("0,1,2,3", STEP_TASKS_PER_NODE="1(x4)", LOCALID=0), None),
    "uneven nodes": (SRUN | shown("0,1,2", STEP_TASKS_PER_NODE="3,1", LOCALID=0), [0]),
    "by UUID": (SRUN | shown("GPU-8932f937,GPU-5fd4f087"), [1]),
    "AMD": (SRUN | {"ROCR_VISIBLE_DEVICES": "1"}, None),
    "the user's choice": (SRUN | shown("0,1") | {"JAX_LOCAL_DEVICE_IDS": "0"}, None),
    "mpirun": (MPIRUN, [1]),
    "mpirun with a wrapper": (MPIRUN | shown("1"), None),
    "mpirun -x CUDA_VISIBLE_DEVICES": (MPIRUN | shown("4,5,6,7"), [2, 3]),
    "mpirun in one task of Slurm": (SRUN | MPIRUN | shown("0,1", GPUS_PER_TASK=2), [1]),
}


@pytest.mark.parametrize("given", [(), ("localhost:7310", 4, 3)], ids=["found", "given"])
@pytest.mark.parametrize("how", HANDOUTS)
def test_a_task_takes_its_share_of_the_gpus_that_it_sees(launched, how, given):
    variables, expected = HANDOUTS[how]
    launched(**variables)
    links = dict.fromkeys(["meet", "Lifeline", "relay", "signal", "lifeline"], mock.DEFAULT)
    with (
        mock.patch.multiple(devices, **links),
        mock.patch.object(jax.distributed, "initialize") as initialize,
    ):
        jaxleak.join_cluster(*given)
    assert initialize.call_args.args[1:] == (4, 3, expected)


def test_a_batch_script_without_srun_is_no_cluster(launched):
    assert launched(**SLURM) is None


def outcomes(address, *members, timeout=20.0):
    """For each member, the ranks that it is linked to, or its error."""

    def attend(member):
        try:
            links = meet(address, member, timeout)
        except ClusterError as error:
            return str(error)
        for link in links.values():
            link.close()
        return sorted(links)

    with ThreadPoolExecutor(len(members)) as pool:
        return list(pool.map(attend, members))


def member(rank, processes=3, setup="float32", job=""):
    return Member(job, rank, processes, setup)


def test_a_stranger_does_not_disturb_the_meeting(address):
    found = []
    leader = threading.Thread(target=lambda: found.extend(outcomes(address, member(0))))
    leader.start()
    with connect(address, 20) as stranger:
        stranger.sendall(b"hello\n")
        assert "another job" in outcomes(address, member(1, job="other"))[0]
        assert outcomes(address, member(1), member(2)) == [[0], [0]]
    leader.join()
    assert found == [[1, 2]]


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ([member(0), member(1, 2)], "counts 2 processes"),
        ([member(0), member(1), member(1)], "started twice"),
        ([member(0), member(2, setup="float64")], "runs float64"),
        ([member(0), member(2)], "process 1 did not join"),
        ([member(1)], "cannot reach process 0"),
    ],
)
def test_all_who_came_learn_why_the_meeting_failed(address, members, cause):
    timeout = 1.0 if "not" in cause else 20.0
    assert all(cause in line for line in outcomes(address, *members, timeout=timeout))


@pytest.mark.parametrize(("index", "cause"), [(0, "cannot listen"), (1, "did not let")])
def test_a_port_that_another_program_holds_is_one_line(address, capsys, index, cause):
    words = f"fit obs --coordinator 127.0.0.1:{address[1]} --processes 2 --join-timeout 0.1"
    with socket.create_server(address):
        assert main([*words.split(), "--process-index", str(index)]) == 4
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


# A command whose job is sums over the processes, with a checkpoint that is never due again.
ENDLESS = """
import os, sys, time
import jaxleak.jobs.fit.command as fit
from jaxleak.cli.main import main

def run(args):
    from jaxleak import InputError
    from jaxleak.infer import devices, driver, lifeline

    journal, how = driver.active_journal.get(), os.environ["HOW"]
    journal.every, lifeline.SILENCE = 1e6, 3 if how == "frozen" else 100
    journal.begin("sums", [1.0])
    for step in range(1, 3000):
        journal.record([devices.total(step)])
        if step == 4 and args.process_index == 1:  # by now process 0 has recorded step 3
            if how == "mistake":
                raise InputError("a bad row: mend it")
            if how == "leaves":
                return {}
        if step == 3:
            open(f"running{args.process_index}", "w").close()
        time.sleep(0.02)

fit.run = run
sys.exit(main())
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "victim", "number", "statuses", "cause"),
    [
        ("killed", 1, signal.SIGKILL, [4, -9], "process 1 died"),
        ("killed", 0, signal.SIGKILL, [-9, 4], "process 0 died"),
        ("ended", 1, signal.SIGTERM, [143, 143], "terminated"),
        ("frozen", 1, signal.SIGSTOP, [4, None], "has not answered"),
        ("mistake", None, None, [2, 2], "a bad row"),
        ("leaves", None, None, [4, 4], "process 1 left"),
    ],
)
def test_all_end_when_one_does(tmp_path, address, how, victim, number, statuses, cause):
    words = f"fit obs --quiet --checkpoint state.npz --coordinator 127.0.0.1:{address[1]}"
    command = [sys.executable, "-c", ENDLESS, *words.split(), "--processes=2", "--process-index"]
    options = {"cwd": tmp_path, "env": os.environ | {"HOW": how}, "stderr": subprocess.PIPE}
    started = [subprocess.Popen([*command, rank], text=True, **options) for rank in "01"]
    try:
        if victim is not None:
            while len(list(tmp_path.glob("running*"))) < 2 and started[0].poll() is None:
                threading.Event().wait(0.05)
            started[victim].send_signal(number)
        for process, status in zip(started, statuses, strict=True):
            if status and status > 0:
                lines = process.communicate(timeout=120)[1].splitlines()
                (line,) = [line for line in lines if line.strip() and "[Gloo]" not in line]
                assert process.returncode == status and cause in line
    finally:
        for process in started:
            process.kill()
            process.communicate()
    if statuses[0] > 0:
        assert read_checkpoint(tmp_path / "state.npz")[0].state[0] >= 2 * 3


ALONE = """
import sys, time, jax
place, rank, timeout = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
jax.distributed.initialize(
    place, 2, rank, None, "deactivate", timeout, coordinator_bind_address=place
)
print(flush=True)
time.sleep(60)
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", ["0", "10"], ids=["one is missing", "process 0 is killed"])
def test_jax_alone_aborts_where_we_give_a_status(address, tmp_path, ranks):
    """This is the reason for the rendezvous, and for the lifeline with its relay."""
    command, timeout = [sys.executable, "-c", ALONE, f"127.0.0.1:{address[1]}"], len(ranks) ** 6
    options = {"cwd": tmp_path, "stdout": subprocess.PIPE}
    started = [subprocess.Popen([*command, rank, str(timeout)], **options) for rank in ranks]
    try:
        for victim in started[1:]:
            started[0].stdout.readline()
            victim.kill()
        assert started[0].wait(120) == -signal.SIGABRT
    finally:
        for process in started:
            process.kill()
            process.communicate()


SUM = """
import jax, jaxleak
jaxleak.join_cluster(timeout=120)
from jaxleak.infer.devices import total
open(f"sum{jax.process_index()}", "w").write(str(total(jax.process_index() + 1)))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "ending", ["time.sleep(3 * rank)", "time.sleep(3 - 3 * rank)", "jax.distributed.shutdown()"]
)
def test_processes_may_end_at_different_times(tmp_path, address, ending):
    script = SUM.replace("timeout=120", f"'127.0.0.1:{address[1]}', 2, rank")
    script = f"import sys, time; rank = int(sys.argv[1]){script}{ending}; time.sleep(2 * rank)"
    started = [subprocess.Popen([sys.executable, "-c", script, n], cwd=tmp_path) for n in "01"]
    try:
        assert [process.wait(120) for process in started] == [0, 0]
    finally:
        for process in started:
            process.kill()


def find_mpirun(version):
    """Both may be on the path: Debian's is version 4, and conda-forge has 5."""
    for folder in os.get_exec_path():
        if path := shutil.which("mpirun", path=folder):
            named = subprocess.run([path, "--version"], capture_output=True, text=True).stdout
            if f") {version}." in named:
                return path
    return pytest.skip(f"Open MPI {version} is not installed")


def on_loopback_alone(command):
    """`command` in a network of its own, which has no other interface."""
    alone = ["unshare", "--net", "--map-root-user", "sh", "-c", 'ip link set lo up && "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*alone, "true"]).returncode:
        pytest.skip("a private network needs unshare, ip and the right to make namespaces")
    return [*alone, *command]


@pytest.mark.slow
@pytest.mark.parametrize("version", [4, 5])
def test_processes_of_a_real_mpirun_find_each_other(tmp_path, version):
    options = "--allow-run-as-root --host localhost:2 --bind-to none --oversubscribe -n 2"
    command = [find_mpirun(version), *options.split(), sys.executable, "-c", SUM]
    if version == 5:  # it ignores the loopback interface wherever there is another
        command = on_loopback_alone(command)
    settings = os.environ | {"OMPI_MCA_oob_tcp_if_include": "127.0.0.0/8"} if version == 4 else None
    subprocess.run(command, cwd=tmp_path, env=settings, check=True, timeout=300)
    assert [(tmp_path / f"sum{rank}").read_text() for rank in (0, 1)] == ["3", "3"]
