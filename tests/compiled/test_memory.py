"""The memory that a process may have, on systems that are made up."""

import ctypes
import os
import sys
from types import SimpleNamespace

import pytest

from lsops._compiled import memory

MIB = 2**20
V2 = "42 32 0:39 {} {} rw,relatime shared:4 - cgroup2 cgroup2 rw\n"
V1 = "36 32 0:33 {} {} rw - cgroup cgroup rw,{}\n"
SYSTEMS = {
    "a Slurm job, above its step": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
        "sys/fs/cgroup/slurm/memory.max": 900 * MIB,
        "sys/fs/cgroup/slurm/job_7/memory.max": 100 * MIB,
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
        "sys/fs/cgroup/slurm/job_8/memory.max": MIB,
    },
    "systemd's MemoryHigh": {
        "proc/self/cgroup": "0::/user.slice/a:b.scope\n",
        "proc/self/mountinfo": V2.format("/", "/mnt/groups"),
        "mnt/groups/user.slice/a:b.scope/memory.high": 100 * MIB,
    },
    "a container": {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.max": 100 * MIB},
    "a group outside the namespace": {
        "proc/self/cgroup": "0::/../other\n",
        "sys/fs/cgroup/memory.max": 100 * MIB,
    },
    "version 1, nested in a container": {
        "proc/self/cgroup": "5:cpu:/x\n4:hugetlb,memory:/docker/abc/inner\n0::/\n",
        "proc/self/mountinfo": V1.format("/docker/abc", "/cg/memory", "hugetlb,memory")
        + V1.format("/", "/cg/cpu", "cpu"),
        "cg/memory/memory.limit_in_bytes": 2**63 - 4096,
        "cg/memory/inner/memory.limit_in_bytes": 100 * MIB,
    },
}


@pytest.mark.parametrize("files", SYSTEMS.values(), ids=SYSTEMS)
def test_the_least_enclosing_limit_counts(files, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.capacity() > 900 * MIB
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}".rstrip() + "\n")
    assert memory.capacity() == 100 * MIB


def test_windows_is_asked(tmp_path, monkeypatch):
    def answer(status):
        assert ctypes.c_uint32.from_buffer(status).value == ctypes.sizeof(status) == 64
        ctypes.c_uint64.from_buffer(status, 8).value = 3000 * MIB
        return 1

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=answer))
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert memory.capacity() == 3000 * MIB
