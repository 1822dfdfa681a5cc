from contextlib import contextmanager

import pytest
import torch
import torch.distributed as dist

from metagen import InputError, MetaPrior, distributed


@pytest.mark.parametrize(
    ("gpus", "expected"),
    [(0, ["gloo"]), (1, [0, "gloo"]), (2, [1, "cpu:gloo,cuda:nccl"])],
)
def test_the_backend_can_sum_cpu_tensors_and_each_process_gets_its_gpu(monkeypatch, gpus, expected):
    calls = []

    @contextmanager
    def device(index):
        yield calls.append(index)

    for name, value in {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(dist, "is_nccl_available", lambda: True)
    monkeypatch.setattr(dist, "init_process_group", calls.append)
    monkeypatch.setattr(dist, "destroy_process_group", lambda: None)
    with distributed.launched():
        assert calls == expected


def test_processes_share_a_drawn_seed_and_refuse_unequal_data(monkeypatch):
    """This process plays the second of two, and the first has the seed 7."""

    def gathered(value):
        return [7 if isinstance(value, int) else first.pop(0) or value, value]

    monkeypatch.setattr(distributed, "size", lambda: 2)
    monkeypatch.setattr(distributed, "gathered", gathered)
    first = [None, b"the digest of other rows"]
    prior = MetaPrior(seed=None)
    with pytest.raises(InputError, match="same data, but process 1 differs"):
        prior.fit({"a": [[1.0], [2.0]]})
    assert prior.seed == 7
