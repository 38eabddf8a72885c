import pytest
import torch

from otstan.stan import Program, open_model


@pytest.fixture
def load():
    """Open a program from its text."""
    return lambda text, data=None, **options: open_model(Program("model", text), data, **options)


@pytest.fixture
def normal_points():
    def draw(count, dim):
        generator = torch.Generator().manual_seed(1)
        return torch.randn(count, dim, dtype=torch.float64, generator=generator)

    return draw
