"""Choose the long-only portfolio with the least value at risk.

The 95% value at risk of 2,000 scenarios is the 1,900th smallest loss: an order value.
Saves value_at_risk.png in the current folder, and needs matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint

from skovo import minimize_order_value

SCENARIOS, ASSETS, LEVEL = 2000, 8, 0.95
ORDER = round(LEVEL * SCENARIOS)

# Daily returns in per cent: a common market move, and heavy-tailed moves of their own.
rng = np.random.default_rng(0)
market = rng.standard_t(4, (SCENARIOS, 1)) * np.linspace(0.2, 1.0, ASSETS)
own = rng.standard_t(3, (SCENARIOS, ASSETS)) * np.linspace(0.4, 1.2, ASSETS)
shocks = market + own
returns = np.linspace(0.02, 0.10, ASSETS) + shocks - shocks.mean(axis=0)

fully_invested = LinearConstraint(np.ones(ASSETS), 1, 1)
enough_return = LinearConstraint(returns.mean(axis=0), lb=0.04)
equal = np.full(ASSETS, 1 / ASSETS)
result = minimize_order_value(
    lambda weights: -returns @ weights,
    equal,
    ORDER,
    jac=lambda weights: -returns,
    bounds=(0, 1),
    constraints=[fully_invested, enough_return],
    n_starts=100,
)
print(result.message)
print("Weights:", result.x.round(3))
print("Scenarios that set the value at risk:", result.active)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
portfolios = {"Equal weights": equal, "Least value at risk": result.x}
for place, (name, weights) in enumerate(portfolios.items()):
    losses = np.sort(-returns @ weights)
    risk = losses[ORDER - 1]
    print(f"{name}: value at risk {risk:.3f}%, mean return {-losses.mean():.3f}%")
    left.bar(np.arange(ASSETS) + 0.8 + 0.4 * place, weights, 0.4, label=name)
    share = 100 * np.arange(SCENARIOS, 0, -1) / SCENARIOS
    right.step(losses, share, label=f"{name}: {risk:.2f}%")
    right.plot(risk, share[ORDER - 1], "o", color=f"C{place}")

left.set(title="Portfolios", xlabel="Asset, from calm to volatile", ylabel="Weight")
left.legend()
right.axhline(100 * (1 - LEVEL), color="grey", linestyle=":")
right.set(
    title=f"Value at risk at {LEVEL:.0%}",
    xlabel="Loss, %",
    ylabel="Scenarios with at least this loss, %",
    xlim=(0, 4),
    ylim=(0, 25),
)
right.legend()
figure.savefig("value_at_risk.png", dpi=120)
print("Saved value_at_risk.png")
