"""FLARE's recipe in its simulator, on loopback: `job.py FOLDER SITES PREDICTORS ROUNDS`."""

import sys
from pathlib import Path

from nvflare.app_common.np.recipes.lr.fedavg import FedAvgLrRecipe
from nvflare.recipe import SimEnv

if __name__ == "__main__":
    folder, (sites, predictors, rounds) = sys.argv[1], map(int, sys.argv[2:])
    recipe = FedAvgLrRecipe(
        min_clients=sites,
        num_rounds=rounds,
        damping_factor=1.0,
        num_features=predictors,
        train_script=str(Path(__file__).with_name("client.py")),
        train_args=folder,
    )
    recipe.execute(SimEnv(num_clients=sites, num_threads=sites, workspace_root=f"{folder}/work"))
