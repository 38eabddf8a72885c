import numpy as np
import pytest
import torch

from otstan.errors import ArgumentError

CONSTRAINED = """parameters { simplex[4] p; array[2] cholesky_factor_corr[3] L; corr_matrix[3] R;
sum_to_zero_vector[3] z; ordered[2] cut; real<lower=0, upper=1> u; }"""
SCALAR = "parameters { real x; }"


def write(path, density, points):
    header = ",".join(["lp__", *density.layout.headers])
    table = np.c_[np.zeros(len(points)), density.outputs(points, 1)]
    np.savetxt(path, table, fmt="%.6g", delimiter=",", header=header, comments="")
    return path


def test_six_figures_are_enough(load, normal_points, tmp_path):
    density = load(CONSTRAINED)
    points = normal_points(200, density.dim) / 2
    paths = [
        write(tmp_path / f"{k}.csv", density, part) for k, part in enumerate(points.split(100))
    ]
    torch.testing.assert_close(density.read_draws(paths), points, atol=1e-3, rtol=0)
    assert torch.equal(density.read_draws(tmp_path), density.read_draws(paths))


def test_a_draw_rounded_onto_its_bound_is_kept(load, tmp_path):
    density = load("parameters { real<lower=0, upper=1> u; }")
    points = torch.tensor([[0.0], [2.0], [30.0]], dtype=torch.float64)
    read = density.read_draws(write(tmp_path / "a.csv", density, points))
    np.testing.assert_allclose(read[:, 0], [0, 2, 2], atol=1e-4)


def test_unit_vectors_regain_their_length(load, normal_points, tmp_path):
    density = load("parameters { array[2] unit_vector[3] u; }")
    read = density.read_draws(write(tmp_path / "a.csv", density, normal_points(2000, 6)))
    assert (read.square().mean(0) - 1).abs().max() < 4 * np.sqrt(2 / 2000)


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ("method = sample\n# num_warmup = 3\n# save_warmup = true\n# thin = 2", [3, 4]),
        ("method = sample\n# num_warmup = 3\n# save_warmup = false (Default)", [1, 2, 3, 4]),
        ("method = variational", [2, 3, 4]),
        ("method = optimize", [4]),
    ],
)
def test_rows_that_are_not_draws_are_skipped(load, tmp_path, settings, kept):
    (tmp_path / "a.csv").write_text(f"# {settings}\nlp__,x\n0,1\n0,2\n# Adapted\n0,3\n0,4\n")
    assert load(SCALAR).read_draws(tmp_path / "a.csv")[:, 0].tolist() == kept


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("lp__,y\n0,1\n", "no column 'x'"),
        ("x,x.1\n0,1\n", "extra column 'x.1'"),
        ("lp__,x\n", "no draws"),
        ("x,y\n0,1\n0", "Draw 2.*cut off"),
        ("x\none\n", "not a Stan CSV"),
        ("x\nnan\n", "Only 0 of the 1"),
    ],
)
def test_bad_files(load, tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ArgumentError, match=words):
        load(SCALAR).read_draws(tmp_path / "a.csv")
