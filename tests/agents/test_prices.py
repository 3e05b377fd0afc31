import pytest
import torch

from aoitorch.agents.neural.prices import Prices
from aoitorch.model.tensors import CPU, seeded

STEPS, COPIES = 900, 256


def calibrated(prices, spending):
    """The saved log prices, when `spending(log_price, done)` is the mean load."""
    generator, sources = seeded(0, CPU), len(prices.grid)
    for step in range(STEPS):
        luck = 0.5 + torch.rand(COPIES, sources, generator=generator)
        load = spending(prices.log_price, step / STEPS) * luck
        prices.calibrate(load, torch.ones(1, sources), step / STEPS)
    log_price, known = prices.verdict()
    assert known.all()
    return log_price


@pytest.mark.parametrize("elasticity", [0.01, 0.1, 3.0])
def test_calibration_meets_the_budget_however_weakly_spending_answers(elasticity):
    def spending(log_price, done):
        return (-elasticity * log_price).clamp(max=1).exp()

    ones = torch.ones(3)
    prices = Prices(torch.tensor([-5.0, -0.5, 0.5]), ones, ones / 10, COPIES)
    assert (spending(calibrated(prices, spending), 1) - 1).abs().max() < 0.01


def test_an_overspend_at_held_prices_is_not_handed_to_a_rival():
    def spending(log_price, done):
        """What one source gives up goes to the next. Held prices spend more than moving ones."""
        handed_on = 2 * (log_price.roll(1) - log_price)
        return (handed_on - log_price / 2 + 0.04 * (done >= 0.8) * (torch.arange(32) == 0)).exp()

    ones = torch.ones(32)
    prices = Prices(0 * ones, ones, ones / 10, COPIES, rivals=True)
    assert 0.99 < spending(calibrated(prices, spending), 1).max() < 1.01


def test_an_overspend_that_no_price_removes_is_left_to_the_duty():
    ones = torch.ones(2)
    prices = Prices(0 * ones, ones, ones / 10, COPIES)
    for step in range(STEPS):
        load = torch.tensor([0.9, 1.0 if step < 0.8 * STEPS else 1.015])
        prices.calibrate(
            load + torch.linspace(-0.9, 0.9, COPIES)[:, None], ones[None], step / STEPS
        )
    spare, over = prices.duty().tolist()
    assert spare == 1 and 0.97 < over < 1.007 / 1.015


@pytest.mark.parametrize("rivals", [False, True])
def test_a_load_that_may_break_the_promise_raises_the_saved_price(rivals):
    ones = torch.ones(2)
    prices = Prices(0 * ones, ones, ones / 10, COPIES, rivals)
    spread = torch.linspace(-0.1, 0.1, COPIES)[:, None]  # a standard error of 0.36%
    for step in range(STEPS):
        load = torch.tensor([0.9, 0.99 if step < 0.8 * STEPS else 1.006])
        prices.calibrate(load + spread, ones[None], step / STEPS)
    spare, doubtful = (prices.verdict()[0] - prices.log_price).tolist()
    assert prices.duty().min() == 1
    assert doubtful == pytest.approx(2 * (1.006 + 2 * 0.00362 - 1.01), rel=0.02)
    assert spare == pytest.approx(doubtful if rivals else 0, abs=1e-5)


@pytest.mark.parametrize("steps", [1, 8])
@pytest.mark.parametrize("elasticity", [0.1, 3.0])
def test_learning_finds_the_price_however_weakly_spending_answers(elasticity, steps):
    generator, ones = seeded(0, CPU), torch.ones(2)
    prices = Prices(torch.tensor([-1.5, 1.5]), ones, ones / 10, COPIES)
    for _ in range(1100 // steps):
        luck = 0.5 + torch.rand(steps * COPIES, 2, generator=generator)
        prices.search((-elasticity * prices.log_price).clamp(max=1).exp() * luck, 0.01, steps)
    assert prices.log_price.abs().max() < 0.15  # steps of one length would leave 0.5


def test_a_slack_price_falls_no_faster_for_being_persistent():
    ones = torch.ones(1)
    prices = Prices(0 * ones, ones, ones / 10, COPIES)
    for _ in range(1000):
        prices.search(torch.full((COPIES, 1), 0.5), 0.01, 1)
    assert float(prices.log_price) == pytest.approx(-1000 * 0.01 * 0.5, abs=0.1)


@pytest.mark.parametrize("steps", range(STEPS, STEPS + 80, 20))
def test_an_overspend_that_lasts_to_the_end_is_not_forgotten(steps):
    ones = torch.ones(1)
    prices = Prices(0 * ones, ones, ones / 10, COPIES)
    for step in range(steps):
        load = (1.0 if step < 0.8 * steps else 1.05) + torch.linspace(-0.1, 0.1, COPIES)[:, None]
        prices.calibrate(load, ones[None], step / steps)
    assert prices.duty() < 1 / 1.05 and prices.verdict()[0] > prices.log_price + 0.08
