"""Asking each library for its free memory, and recognising that it has run out."""

import types

import jax.numpy as jnp
import numpy as np
import pytest
import torch

from scalcg_xp._basics import memory


@pytest.mark.parametrize("empty", [np.empty, torch.empty, jnp.empty], ids=["np", "torch", "jax"])
def test_each_librarys_own_error_is_recognised(empty):
    with pytest.raises((MemoryError, RuntimeError, ValueError)) as caught:
        empty(10**16)
    assert memory.is_out_of_memory(caught.value)


def test_the_errors_of_devices_are_recognised_and_no_others():
    assert memory.is_out_of_memory(ValueError("RESOURCE_EXHAUSTED: Failed to allocate 8 GiB"))
    assert memory.is_out_of_memory(torch.OutOfMemoryError("CUDA out of memory."))
    assert memory.is_out_of_memory(RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED"))
    assert not memory.is_out_of_memory(ValueError("bad shape"))
    assert not memory.is_out_of_memory(KeyError("out of memory"))


def test_a_containers_cached_files_count_as_free(monkeypatch, tmp_path):
    files = {"max": "1000", "current": "990", "stat": "anon 90\ninactive_file 600\nactive_file 300"}
    for name, text in files.items():
        (tmp_path / f"memory.{name}").write_text(text)
    monkeypatch.setattr(memory, "_CGROUP", tmp_path)
    assert memory.free_bytes(np.zeros(1)) == 910


def test_what_is_idle_in_torchs_pool_counts_as_free(monkeypatch):
    monkeypatch.setattr(memory, "on_host", lambda array: False)
    monkeypatch.setattr(memory.compat, "is_torch_array", lambda array: True)
    told = {"mem_get_info": (100, 999), "memory_reserved": 70, "memory_allocated": 50}
    for name, answer in told.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, answer=answer: answer)
    assert memory.free_bytes(types.SimpleNamespace(device=torch.device("cuda", 1))) == 120


def test_a_jax_device_without_statistics_sets_no_limit(monkeypatch):
    monkeypatch.setattr(memory, "on_host", lambda array: False)
    assert memory.free_bytes(jnp.zeros(3)) == np.inf
