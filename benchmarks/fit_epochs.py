"""Refit psf_data/response-epochs.csv to ixpeobssim's responses, and print how well it follows them.

Each row holds a cubic in ln(E / 4 keV): the logarithm of one detector's response at one epoch,
over the mean of the three detectors in January 2024, which is the built-in table.
"""

import re

import numpy as np

from jaxleak.io.responses.caldb import ixpeobssim_folder
from jaxleak.io.responses.curves import read_curve
from jaxleak.io.responses.epochs import KINDS, PIVOT, RANGE
from jaxleak.tables import data_path

FILES = {
    "area": "arf/ixpe_d{}_obssim{}_v013.arf",
    "mu": "modfact/ixpe_d{}_obssim{}_mfact_v013.fits",
    "area_weighted": "arf/ixpe_d{}_obssim{}_alpha075_v013.arf",
    "mu_weighted": "modfact/ixpe_d{}_obssim{}_alpha075_mfact_v013.fits",
}
ENERGY = np.geomspace(*RANGE, 200)


def main():
    folder = ixpeobssim_folder() / "ixpe/gpd/cpf"
    names = " ".join(path.name for path in (folder / "arf").iterdir())
    epochs = sorted(set(re.findall(r"obssim(\d{8})_v013", names)))

    def curve(kind, du, epoch):
        return read_curve(folder / FILES[kind].format(du, epoch))(ENERGY)

    rows = {(du, epoch): [] for du in (1, 2, 3) for epoch in epochs}
    x, band = np.log(ENERGY / PIVOT), (ENERGY > 2) & (ENERGY < 8)
    for kind in KINDS:
        mean, before, after = np.mean([curve(kind, du, 20240101) for du in (1, 2, 3)], 0), 0, 0
        for (du, epoch), row in rows.items():
            ratio = np.log(curve(kind, du, epoch) / mean)
            row += list(cubic := np.polyfit(x, ratio, 3, w=np.where(band, 1, 0.2)).round(4))
            before = max(before, np.abs(ratio)[band].max())
            after = max(after, np.abs(ratio - np.polyval(cubic, x))[band].max())
        print(f"{kind}: the largest difference in 2-8 keV falls from {before:.1%} to {after:.1%}")
    lines = [["du", "start", *(f"{kind}_{power}" for kind in KINDS for power in (3, 2, 1, 0))]]
    lines += [[*map(str, key), *(f"{value:g}" for value in row)] for key, row in rows.items()]
    data_path("response-epochs.csv").write_text("".join(",".join(line) + "\n" for line in lines))


if __name__ == "__main__":
    main()
