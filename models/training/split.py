"""Split a folder of patients at random, so that none is in two steps of a study."""

import shutil
from pathlib import Path

import click
import numpy as np

# The model needs fewer patients than the test does: a level of 0.05 takes 19 to calibrate.
SHARES = {"train": 0.25, "fit": 0.5, "test": 0.25}


@click.command()
@click.argument("patients", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("study", type=click.Path(path_type=Path))
@click.option("--seed", default=0, help="Seed of the draw. [0]")
def main(patients: Path, study: Path, seed: int) -> None:
    """Copy each folder in PATIENTS to one of STUDY/train, STUDY/fit and STUDY/test."""
    folders = sorted(path for path in patients.iterdir() if path.is_dir())
    if study.exists():
        raise click.ClickException(f"{study} exists; give a new folder")
    if len(folders) < 4:
        raise click.ClickException(f"{patients} must hold a folder for each of at least 4 patients")
    order = np.random.default_rng(seed).permutation(len(folders))
    ends = np.rint(np.cumsum([*SHARES.values()]) * len(folders)).astype(int)
    for name, part in zip(SHARES, np.split(order, ends[:-1])):
        for number in part:
            shutil.copytree(folders[number], study / name / folders[number].name)
        click.echo(f"{study / name}: {len(part):,} patients")


if __name__ == "__main__":
    main()
