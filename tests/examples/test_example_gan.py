import numpy as np
import pytest
import scipy.linalg
import torch
from matplotlib.image import imread

from examples import gan


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    return tmp_path_factory.mktemp("gan")


@pytest.fixture(scope="module")
def runs(output):
    return gan.main(["--quick", "--output", str(output)])


@pytest.fixture(scope="module")
def digits():
    return gan.prepare_digits()


@pytest.mark.long
def test_rare_digits_get_their_share_only_under_the_constraint(runs):
    assert max(runs["Adam"]["shares"][digit] for digit in gan.RARE_DIGITS) < 0.05
    assert min(runs["CGMAdam"]["shares"]) > gan.MIN_SHARE - 0.02


@pytest.mark.long
def test_the_constrained_samples_resemble_digits(runs):
    assert runs["CGMAdam"]["agreement"] > 0.6
    assert runs["CGMAdam"]["frechet"] < 1.5 * runs["Adam"]["frechet"]


@pytest.mark.long
def test_the_plot_is_saved(runs, output):
    assert imread(output / "gan.png").std() > 0


def test_the_judge_is_accurate_and_frozen(digits):
    logits = digits.judge(digits.images)
    assert (logits.argmax(1) == digits.labels).float().mean() > 0.97
    assert not logits.requires_grad


def test_frechet_distance_matches_the_matrix_square_root_formula():
    rng = np.random.default_rng(0)
    first, second = (rng.normal(size=(50, 4)) @ rng.normal(size=(4, 4)) + at for at in (0, 1))
    first_cov, second_cov = np.cov(first.T, bias=True), np.cov(second.T, bias=True)
    expected = np.square(first.mean(0) - second.mean(0)).sum() + np.trace(
        first_cov + second_cov - 2 * scipy.linalg.sqrtm(first_cov @ second_cov).real
    )
    assert gan.frechet_distance(torch.tensor(first), torch.tensor(second)) == pytest.approx(
        expected
    )


def test_quality_punishes_collapse_and_noise_but_not_skewed_shares(digits):
    def distance(samples):
        return gan.sample_quality(samples, digits)["frechet"]

    torch.manual_seed(0)
    assert distance(digits.images[digits.labels < 3]) < 0.15
    assert distance(digits.images[:10].repeat(20, 1)) > 2
    assert distance(torch.rand(1000, 64)) > 2
