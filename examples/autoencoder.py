"""A variational autoencoder whose latent prior is a NIG mixture, on scikit-learn's digits.

Run ``python examples/autoencoder.py``. In each step Adam trains the networks and the mixture takes
a natural-gradient step, on the same minibatch. The labels only score the clusters.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from torch import Tensor, nn

from pyro_nig.guides import MeanFieldGuide
from pyro_nig.infer import HybridSVI
from pyro_nig.models import NIGMixtureModel

PIXELS, LEVELS, HIDDEN, LATENT = 64, 16, 64, 3


class Autoencoder(nn.Module):
    def __init__(self, n_images: int) -> None:
        super().__init__()
        self.n_images = n_images
        self.encoder = network(PIXELS, 2 * LATENT)
        self.decoder = network(LATENT, PIXELS)
        self.prior = NIGMixtureModel(8, name="prior")

    def model(self, images: Tensor) -> None:
        pyro.module("decoder", self.decoder)
        with pyro.plate("images", self.n_images, subsample=torch.arange(len(images))):
            # The mask leaves the site without a density of its own: the mixture supplies it.
            code = pyro.sample("code", dist.Normal(torch.zeros(LATENT), 1).to_event(1).mask(False))
            ink = dist.Binomial(LEVELS, logits=self.decoder(code))
            pyro.sample("pixels", ink.to_event(1), obs=images)
        self.prior(code, n_rows=self.n_images)

    def guide(self, images: Tensor) -> None:
        pyro.module("encoder", self.encoder)
        with pyro.plate("images", self.n_images, subsample=torch.arange(len(images))):
            pyro.sample("code", self.encode(images))

    def encode(self, images: Tensor) -> dist.Distribution:
        loc, log_scale = self.encoder(images / LEVELS).chunk(2, -1)
        return dist.Normal(loc, (log_scale - 2).exp()).to_event(1)


def network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, outputs))


def main(
    n_digits: int = 5, n_steps: int = 1000, batch_size: int = 128, seed: int = 0
) -> dict[str, float]:
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    pixels, digits = load_digits(n_class=n_digits, return_X_y=True)
    images = torch.as_tensor(pixels, dtype=torch.float32)
    vae = Autoencoder(len(images))
    prior_guide = MeanFieldGuide(vae.prior)
    optimiser = pyro.optim.Adam({"lr": 0.01})
    svi = HybridSVI(vae.model, vae.guide, optimiser, Trace_ELBO(), mixtures=prior_guide)

    first_loss = svi.evaluate_loss(images) / len(images)
    for step in range(n_steps):
        if step == n_steps // 2:  # the codes have taken shape: find how many clusters they form
            svi.search(images)
        svi.step(images[torch.randperm(len(images))[:batch_size]])
    loss = svi.evaluate_loss(images) / len(images)

    clusters = prior_guide.responsibilities(vae.encode(images).mean, by="cluster").argmax(-1)
    ari = adjusted_rand_score(digits, clusters)
    print(f"loss for each image: {first_loss:.1f} at the start, {loss:.1f} at the end")
    print(f"{len(clusters.unique())} clusters of {n_digits} digits; adjusted Rand index {ari:.2f}")
    return {"first_loss": first_loss, "loss": loss, "ari": ari}


if __name__ == "__main__":
    main()
