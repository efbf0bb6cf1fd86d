"""
Approaching exact transport
===========================

With ``reg=0``, ``"auto"`` finds an optimal vertex. The other methods anneal to a feasible plan and
a lower bound, so the exact cost lies between two numbers. ``rtol`` says how close they must be.
"""

import matplotlib.pyplot as plt
import numpy as np
import ot
from sklearn.datasets import load_sample_images

import pot_accel

rng = np.random.default_rng(0)
M = ot.dist(*(rng.choice(image.reshape(-1, 3), 800) / 255 for image in load_sample_images().images))
exact = pot_accel.solve(M, reg=0).value
print(f"ours: {exact:.12f}, ot.emd2: {ot.emd2([], [], M, numItermax=10**7):.12f}")

rtols = np.logspace(-1, -8, 8)
results = [pot_accel.solve(M, reg=0, method="newton", rtol=rtol) for rtol in rtols]

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.loglog(rtols, rtols, ":", color="grey", label="asked for")
left.loglog(rtols, [result.log["gap"] for result in results], "o-", label="certified gap")
left.loglog(rtols, [result.value / exact - 1 for result in results], "s-", label="true excess")
left.set(xlabel="rtol", ylabel="relative to the cost")
left.invert_xaxis()
left.legend()
pot_accel.plot_convergence({"rtol=1e-8, stage by stage": results[-1]}, right)
plt.show()
