"""A site's half of NVIDIA FLARE's Newton-Raphson recipe, which leaves this script to its user."""

import sys

import numpy as np
import nvflare.client as flare

flare.init()
rows = np.load(f"{sys.argv[1]}/{flare.get_site_name()}.npy")
y, x = rows[:, 0].copy(), rows
x[:, 0] = 1
while flare.is_running():
    model = flare.receive()
    mu = 1 / (1 + np.exp(-(x @ model.params["numpy_key"][:, 0].astype(float))))
    scaled = x * np.sqrt(mu * (1 - mu))[:, None]
    sums = {"gradient": ((y - mu) @ x)[:, None], "hessian": scaled.T @ scaled}
    # The server averages, so equal weights make its step the pooled one.
    flare.send(flare.FLModel(params=sums, meta={"NUM_STEPS_CURRENT_ROUND": 1}))
