import random

import numpy as np
import pytest
import torch


def global_state():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),  # noqa: NPY002
        np.random.get_state()[2],  # noqa: NPY002
        random.getstate(),
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.is_grad_enabled(),
    )


@pytest.fixture(autouse=True)
def global_state_is_left_alone():
    before = global_state()
    yield
    assert global_state() == before, "a global generator, thread count or dtype changed"
