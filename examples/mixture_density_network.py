"""Guess the colour of a pixel from the grey ones around it, with a network trained in Lightning.

A patch of grey can be leaf, roof or petal, so the answer has several modes. A single Gaussian has
to cover them all, and a mixture density head need not. The data are scikit-learn's two photographs.
"""

import argparse

import lightning
import numpy as np
import torch
from sklearn.datasets import load_sample_images
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchdhem as dh

PATCH, TILE, WIDTH, BATCH = 7, 32, 64, 512
QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)
Pixels = tuple[Tensor, Tensor]


def pixels() -> tuple[Pixels, Pixels]:
    """Grey patches and their middle's two chroma values: to train on, and from held-out tiles."""
    levels = torch.from_numpy(np.stack(load_sample_images().images))
    red, green, blue = ((levels + torch.rand(levels.shape)) / 64 - 2).unbind(-1)  # no exact ties
    grey, inner = (red + green + blue) / 3, slice(PATCH // 2, -(PATCH // 2))
    patches = grey.unfold(1, PATCH, 1).unfold(2, PATCH, 1).flatten(3)
    chroma = torch.stack([red - grey, blue - grey], -1)[:, inner, inner]
    chroma = chroma / chroma.std()  # a head starts out suited to unit scale
    tile_row, tile_column = (torch.arange(size) // TILE for size in chroma.shape[1:3])
    held_out = ((tile_row[:, None] + 2 * tile_column) % 5 == 0).expand(2, -1, -1)
    return (patches[~held_out], chroma[~held_out]), (patches[held_out], chroma[held_out])


class Colourist(lightning.LightningModule):
    def __init__(self, components: int) -> None:
        super().__init__()
        self.encoder = nn.Sequential(
            nn.Linear(PATCH**2, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU()
        )
        self.head = dh.MixtureDensity(WIDTH, components, 2, covariance="full")

    def training_step(self, batch: Pixels) -> Tensor:
        patches, chroma = batch
        return self.head.loss({"x": self.encoder(patches), "y": chroma})

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.AdamW(self.parameters())
        rate = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": rate, "interval": "step"}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3000)
    steps = parser.parse_args().steps
    torch.manual_seed(0)
    (patches, chroma), (test_patches, test_chroma) = pixels()
    draws = torch.randint(len(chroma), (steps, BATCH))
    batches = DataLoader(draws, None, collate_fn=lambda rows: (patches[rows], chroma[rows]))

    print(f"Log-likelihood per pixel, on {len(test_chroma):,} held-out ones")
    for name, components in {"single Gaussian": 1, "mixture of 8": 8}.items():
        network = Colourist(components).float()
        trainer = lightning.Trainer(max_steps=steps, gradient_clip_val=1, devices=1, **QUIET)
        trainer.fit(network, batches)
        with torch.no_grad():
            law = network.head.distribution(network.encoder(test_patches))
        print(f"{name:<18}{law.log_prob(test_chroma).mean():.3f}")


if __name__ == "__main__":
    main()
