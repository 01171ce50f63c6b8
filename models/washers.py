"""Drawn photographs of steel washers, some with a scratch, a stain or a chipped rim."""

import numpy as np

SIZE = 48
ROWS, COLUMNS = np.indices((SIZE, SIZE)) - (SIZE - 1) / 2


def washers(count: int, seed: int, flawed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """8-bit images and the masks of their flaws. `flawed` of them, evenly spread, have one."""
    rng = np.random.default_rng(seed)
    kinds = [i * flawed // count if i * flawed % count < flawed else None for i in range(count)]
    images, masks = zip(*(_washer(rng, kind) for kind in kinds))
    return np.array(images), np.array(masks)


def _edge(distance: np.ndarray) -> np.ndarray:
    """1 inside and 0 outside, across about a pixel."""
    return (1 + np.tanh(distance / 0.7)) / 2


def _washer(rng: np.random.Generator, flaw: int | None) -> tuple[np.ndarray, np.ndarray]:
    y = ROWS - rng.normal(0, 0.6)
    x = COLUMNS - rng.normal(0, 0.6)
    radius = np.hypot(x, y)
    angle = np.arctan2(y, x)
    outer = 20 + rng.normal(0, 0.2)
    inner = 8 + rng.normal(0, 0.2)
    metal = _edge(outer - radius) * _edge(radius - inner)
    sheen = 18 * np.cos(2 * (angle - rng.uniform(0, np.pi))) + 5 * np.cos(1.6 * radius)
    level = rng.normal(165, 8) + sheen
    change = np.zeros((SIZE, SIZE))
    if flaw is not None:
        at, turn = rng.uniform(0, 2 * np.pi, 2)
        far = outer - 0.5 if flaw % 3 == 2 else rng.uniform(12, 16)
        v = y - far * np.sin(at)
        u = x - far * np.cos(at)
        along = u * np.cos(turn) + v * np.sin(turn)
        across = v * np.cos(turn) - u * np.sin(turn)
        shapes = (0.7 - np.abs(across), 3.2 - np.hypot(along, 1.4 * across), 2.2 - np.hypot(u, v))
        change = _edge(shapes[flaw % 3]) * _edge(5 - np.abs(along)) * metal
        level = level + change * (55, -28, -120)[flaw % 3] * rng.uniform(0.5, 1.1)
    image = (
        45 + 0.1 * rng.normal() * COLUMNS + metal * (level - 45) + rng.normal(0, 5, (SIZE, SIZE))
    )
    return image.round().clip(0, 255).astype(np.uint8), change > 0.25
