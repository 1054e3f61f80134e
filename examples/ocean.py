"""Smooth a field on a latitude-longitude grid with land, and check it against gcm-filters."""

from pathlib import Path

import gcm_filters
import matplotlib.pyplot as plt
import numpy as np
import xarray

import fedjax

SCALE = 1500  # The width of the filter in km, as gcm-filters counts it.
STEP = 2 * 111.2  # The height of a cell of 2°, in km.

latitude = np.radians(np.arange(-69, 70, 2.0))[:, None] + np.zeros(180)
noise = np.random.default_rng(0).normal(size=(2, *latitude.shape))
shapes = fedjax.diffuse(noise, sigma=[7, 1], channel_axis=0, boundary=("reflect", "periodic"))
sea = (np.asarray(shapes[0]) < 0.02) & (abs(latitude) < latitude.max())
field = np.where(sea, 25 * np.cos(latitude) ** 2 + 12 * np.asarray(shapes[1]), np.nan)

# A link's weight is the length of the cells' shared edge, over the distance of their centres.
width, north, south = (np.cos(latitude + np.radians(shift)) for shift in (0, 1, -1))
weights = np.stack([north, 1 / width], -1)
area = STEP**2 * width
smooth = fedjax.diffuse(
    field,
    SCALE**2 / 24,
    diffusivity=fedjax.LinkWeights(weights),
    max_diffusivity=weights.max(),
    mass=area,
    valid=sea,
    boundary=("reflect", "periodic"),
    tolerance=1e-5,
)

one = np.ones(field.shape)
grid = {"dxw": STEP * width, "dyw": STEP * one, "dxs": STEP * south, "dys": STEP * one}
grid |= {"wet_mask": 1.0 * sea, "area": area, "kappa_w": one, "kappa_s": one}
peer = gcm_filters.Filter(
    SCALE,
    dx_min=STEP * width.min(),
    n_steps=60,
    grid_type=gcm_filters.GridType.IRREGULAR_WITH_LAND,
    grid_vars={name: xarray.DataArray(values, dims=("y", "x")) for name, values in grid.items()},
)
theirs = peer.apply(xarray.DataArray(field, dims=("y", "x")), dims=("y", "x")).values
difference = np.abs(np.asarray(smooth) - theirs)[sea].max()
drift = np.nansum(area * np.asarray(smooth)) / np.nansum(area * field) - 1
print(f"largest difference from gcm-filters: {difference:.1e}; change in the total: {drift:.1e}")

figure, row = plt.subplots(1, 2, figsize=(11, 2.5), layout="constrained")
for axes, title, image in zip(row, ("field", f"at {SCALE:,} km"), (field, smooth), strict=True):
    axes.imshow(image, "RdYlBu_r", vmin=0, vmax=30, origin="lower", extent=(0, 360, -70, 70))
    axes.set(title=title, facecolor="0.4")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/ocean.jpg", dpi=100)
