"""Sharpen a blurred, noisy image, with no pixel allowed to go negative."""

import argparse
import math

import torch
from matplotlib.figure import Figure

from torch_subspace_qn import SubspaceBFGS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=1000, help="the image has side² pixels")
side = parser.parse_args().side

torch.manual_seed(0)
pixels, scene = torch.arange(side), torch.zeros(side, side)
for x, y, size, brightness in torch.rand(side**2 // 2500, 4):  # thin rings on a black ground
    distance = torch.hypot(pixels[:, None] - side * x, pixels - side * y)
    scene[(distance - 5 - 25 * size).abs() < 1.5] = 0.5 + 0.5 * brightness

frequencies = torch.fft.fftfreq(side)[:, None] ** 2 + torch.fft.rfftfreq(side) ** 2
transfer = torch.exp(-2 * (4 * math.pi) ** 2 * frequencies)  # a Gaussian of 4 pixels


def blur(picture: torch.Tensor) -> torch.Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(picture) * transfer, picture.shape)


observed = blur(scene) + 0.002 * torch.randn_like(scene)
image = observed.clone().requires_grad_()


def closure() -> torch.Tensor:
    loss = (blur(image) - observed).square().sum() + 1e-4 * image.square().sum()
    loss.backward()
    return loss


SubspaceBFGS([image], bounds=(0, None)).minimize(closure, max_iter=150, progress=True)

figure = Figure(figsize=(9, 3.3), layout="constrained")
pictures = {"before": observed, "after": image.detach(), "truth": scene}
for panel, (title, picture) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    panel.imshow(picture[:250, :250], cmap="gray", vmin=0, vmax=1)
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("deblur.png")
before, after = ((picture - scene).norm() / scene.norm() for picture in (observed, image.detach()))
print(f"Saved deblur.png, a corner of the image. Error before {before:.2f}, after {after:.2f}")
