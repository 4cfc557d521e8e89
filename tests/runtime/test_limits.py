"""Memory and threads under the limits of a cluster. Control groups are imitated by folders."""

import os
import subprocess
import sys

from mpi4py import MPI

import pytest
from launch import launch

from dolfinx_frac._runtime import control_groups, memory, reservations, threads
from dolfinx_frac._runtime.memory import require_memory

WORLD = MPI.COMM_WORLD
GB = 10**9


class Groups:
    """A hierarchy of one version, in which this process is at ``path``."""

    def __init__(self, folder, version):
        self.folder, self.version = folder, version
        (folder / f"proc{WORLD.rank}").mkdir()

    def enter(self, path, visible="/"):
        controllers, system = {
            1: ("cpu,memory", "cgroup cgroup rw,cpu,memory"),
            2: ("", "cgroup2 cgroup2 rw"),
        }[self.version]
        process = self.folder / f"proc{WORLD.rank}"
        (process / "cgroup").write_text(f"7:pids:/other\n3:{controllers}:{path}\n")
        (process / "mountinfo").write_text(
            "23 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
            f"36 23 0:33 {visible} {self.folder}/groups rw shared:9 - {system}\n"
        )

    def write(self, path, files):
        group = self.folder / "groups" / path
        group.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (group / name).write_text(f"{content}\n")

    def limit_memory(self, path, limit, used=0):
        if self.version == 1:
            statistics = f"total_cache {50 * GB}\ntotal_rss {used // 2}\ntotal_shmem {used // 2}"
            self.write(path, {"memory.limit_in_bytes": limit or 2**63, "memory.stat": statistics})
        else:
            statistics = f"anon {used // 2}\nfile {50 * GB}\nshmem {used // 2}"
            self.write(path, {"memory.max": limit or "max", "memory.stat": statistics})

    def limit_cores(self, path, cores):
        if self.version == 1:
            self.write(path, {"cpu.cfs_quota_us": cores * 1000 or -1, "cpu.cfs_period_us": 1000})
        else:
            self.write(path, {"cpu.max": f"{cores * 1000 or 'max'} 1000"})


@pytest.fixture
def node(tmp_path, monkeypatch):
    """A folder that all ranks share, on a node with 100 GB free and no control groups."""
    folder = WORLD.bcast(tmp_path)
    monkeypatch.setattr(control_groups, "_PROCESS", folder / f"proc{WORLD.rank}")
    monkeypatch.setattr(memory, "free_on_node", lambda: 100.0 * GB)
    monkeypatch.setattr(reservations, "_folder", lambda: folder)
    yield folder
    reservations.release()


@pytest.fixture(params=[1, 2], ids=["v1", "v2"])
def groups(request, node):
    return Groups(node, request.param)


def require(gigabytes, comm=WORLD):
    require_memory(comm, gigabytes * GB, "This", "Ask for less.")


@pytest.mark.parallel
def test_a_job_limit_above_the_tasks_is_shared_by_the_ranks(groups):
    groups.enter(f"/slurm/job/step/task{WORLD.rank}")
    groups.limit_memory(f"slurm/job/step/task{WORLD.rank}", None)
    if WORLD.rank == 0:
        groups.limit_memory("slurm/job", 8 * GB, used=2 * GB)
    WORLD.barrier()
    require(5.9 / WORLD.size)
    with pytest.raises(MemoryError, match=r"needs about 6\.1 GB.* 6 GB is free.*cgroup.*less"):
        require(6.1 / WORLD.size)


@pytest.mark.parallel
def test_a_limit_on_each_task_is_not_shared(groups):
    groups.enter(f"/job/task{WORLD.rank}")
    groups.limit_memory(f"job/task{WORLD.rank}", 2 * GB)
    require(1.9)
    with pytest.raises(MemoryError, match="2 GB is free"):
        require(2.1 * (WORLD.rank == WORLD.size - 1))


@pytest.mark.parametrize(("path", "visible"), [("/", "/"), ("/docker/abc", "/docker/abc")])
def test_a_container_sees_its_group_as_the_root(groups, path, visible):
    groups.enter(path, visible)
    groups.limit_memory("", 3 * GB)
    with pytest.raises(MemoryError, match="3 GB is free"):
        require(3.1)


@pytest.mark.parallel
def test_ranks_on_other_communicators_count(node):
    """Each rank in turn asks for 60 of 100 GB, while the first has not yet touched its grant."""
    granted = []
    for turns in (range(WORLD.size), reversed(range(WORLD.size))):
        with reservations.lasting():
            for turn in turns:
                try:
                    if turn == WORLD.rank:
                        require(60, MPI.COMM_SELF)
                        granted.append(turn)
                except MemoryError as error:
                    assert "other ranks there are about to take 60 GB" in str(error)
                WORLD.barrier()
        WORLD.barrier()
    assert WORLD.allreduce(granted) == [0, WORLD.size - 1]


def test_a_reservation_shrinks_as_it_is_used_and_ends(node, monkeypatch):
    reservations.reserve(reservations.Demand(os.getpid(), 3e8, ["node"]))
    used = memory.own_pages(10**8)  # the heap may have resident pages to spare
    used[:] = 1
    assert reservations.outstanding([])[0].nbytes == pytest.approx(3e8 - used.nbytes, 0.05)
    monkeypatch.setattr(reservations, "_SHORT", -1.0)
    reservations.reserve(reservations.Demand(os.getpid(), 3e8, ["node"]))
    assert reservations.outstanding([]) == []


def test_a_reservation_dies_with_its_process(node):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as process:
        born = reservations.psutil.Process(process.pid).create_time()
        (node / "note.json").write_text(f'[[{process.pid}, 1e9, ["node"]], {born}, 1e9, Infinity]')
        assert len(reservations.outstanding([])) == 1
        process.communicate(b"\n")
    assert reservations.outstanding([]) == []


@pytest.mark.parametrize(
    ("own", "launcher", "chosen", "quota", "ranks", "share"),
    [
        (64, 64, False, 0, 16, 4),
        (64, 64, True, 0, 128, 1),
        (8, 64, False, 0, 4, 2),  # ranks that may share a socket
        (4, 64, True, 0, 16, 4),  # a hybrid run
        (64, 64, False, 6, 1, 6),
        (64, 64, True, 6, 3, 2),
    ],
)
def test_share_of_the_cores(groups, monkeypatch, own, launcher, chosen, quota, ranks, share):
    groups.enter("/job/task")
    groups.limit_cores("job", quota)
    groups.limit_cores("job/task", 0)
    monkeypatch.setattr(threads, "_allowed_cores", {os.getpid(): own, os.getppid(): launcher}.get)
    monkeypatch.setattr(os, "environ", {"OMP_NUM_THREADS": "4"} if chosen else {})
    assert threads.cores_per_rank(ranks) == share


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ({}, 100),
        ({"MPI_LOCALNRANKS": "8", "SLURM_STEP_TASKS_PER_NODE": "1(x12)"}, 8),
        ({"SLURM_STEP_TASKS_PER_NODE": "7(x13),9"}, 9),
    ],
)
def test_ranks_on_the_node(monkeypatch, variables, ranks):
    monkeypatch.setattr(os, "environ", variables)
    assert threads.ranks_on_node(100) == ranks


PRODUCT = """
import os
from mpi4py import MPI
import dolfinx_frac as frac
import scipy.linalg, threadpoolctl, ufl
from dolfinx import fem, mesh

cores = len(set(MPI.COMM_WORLD.allreduce(list(os.sched_getaffinity(0)))))
threadpoolctl.threadpool_limits(cores, "blas")
V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
A = frac.assemble_matrix(frac.fractional_laplacian(ufl.TrialFunction(V), ufl.TestFunction(V), 0.3))
A.mult(*A.createVecs())
pools = [p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"]
used = max(pools, default=1)  # the reference BLAS has no threads
assert MPI.COMM_WORLD.allreduce(used) <= max(cores, MPI.COMM_WORLD.size), used
"""


def test_blas_does_not_oversubscribe_outside_an_assembly():
    launch("-c", PRODUCT, ranks=2)
