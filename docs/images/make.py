"""Draw the README's picture: python docs/images/make.py"""

import io
from pathlib import Path

import numpy as np
from PIL import Image

import ipde_sparse as ipde
from ipde_sparse import levy

# The seller's price of an American claim that pays most when two assets both stay near their spot.
# They crash together, and their correlation is only known to lie between -0.5 and 0.5.
shocks = levy.Merton(0.5, [-0.15, -0.15], cov=[[0.01, 0.005], [0.005, 0.01]])
controls = [
    ipde.Control(
        diffusion=[[0.045, 0.045 * rho], [0.045 * rho, 0.045]],
        drift=[0.005 + levy.Merton(0.5, -0.15, 0.1).martingale_drift()] * 2,
        discount=0.05,
        jumps=shocks,
        name=f"correlation {rho:+}",
    )
    for rho in (-0.5, 0.5)
]


def payoff(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.maximum(1 - (x**2 + y**2) / 0.3**2, 0)


if __name__ == "__main__":
    problem = ipde.Problem(controls, initial=payoff, boundary=payoff, lower_obstacle=payoff, sense="max")
    axis = np.linspace(-1.2, 1.2, 301)
    figure = ipde.solve(problem, ipde.Grid(axis, axis), 0.5, 20, tol=1e-8).plot(labels=["log S₁", "log S₂"])
    for panel in figure.axes[:2]:
        panel.set(xlim=(-0.7, 0.7), ylim=(-0.7, 0.7))
    figure.savefig(picture := io.BytesIO(), dpi=110, bbox_inches="tight")
    small = Image.open(picture).convert("RGB").quantize(256, dither=Image.Dither.NONE)
    small.save(Path(__file__).with_name("solution.png"), optimize=True)
