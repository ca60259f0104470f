"""The measurements on Cen X-3 that docs/flight.md gives. They need the reference data.

python benchmarks/flight.py [jobs] [model] [radial] [halo]
"""

import warnings

import numpy as np
from report import reference, run

import jaxleak

SOURCE = (170.29943, -60.62561)


def observed(**options):
    return jaxleak.read_observation(reference() / "flight/cen-x3", **options)


def say(label, row, *names):
    pairs = (
        f"{n} {row[n]:.3f}" + (f" ± {row[f'{n}_err']:.3f}" if row.get(f"{n}_err") else "")
        for n in names
    )
    print(f"  {label}: {', '.join(pairs)}", flush=True)


def slopes(fit):
    names = [f"background.slope[du{du}]" for du in (1, 2, 3)]
    return ", ".join(f"{fit.values[name]:.2f} ± {fit.errors[name]:.2f}" for name in names)


def jobs():
    """Each job with no option; and the fit without screening."""
    for label, job, table in (
        ("fit", jaxleak.fit_events, None),
        ("correct", jaxleak.correct_leakage, None),
        ("aperture", jaxleak.measure_aperture, "rows"),
        ("spectra", jaxleak.measure_spectra, "regions"),
    ):
        found = job(observed()).summary()
        say(label, found | (found[table][0] if table else {}), "q", "u", "misfit")
        for row in () if table else found["segments"]:
            say(f"  DU{row['du']}", row, "blur", "psf_stretch")
    say("fit --no-screen", jaxleak.fit_events(observed(screen=False)).summary(), "q", "u", "misfit")
    (row, *_) = jaxleak.correct_leakage(observed(), psf_stretch="fit").summary()["segments"]
    say("correct --psf-stretch fit", row, "psf_stretch")


def model():
    """The scales, the two models, and the leakage's significance."""
    for name in "taylor", "exact":
        (row,) = jaxleak.calibrate_psfs(observed(), fit="scale", model=name).scales
        say(f"calibrate --fit scale --model {name}", row, "a", "b", "a_counts", "b_counts")
    options = {"taylor": {}, "exact": {"model": "exact"}, "no leakage": {"leakage": False}}
    for name, own in options.items():
        print(f"  ln L, {name}: {jaxleak.fit_events(observed(), **own).log_likelihood:.1f}")


def radial():
    """The radial polarization in rings round the source, before and after the correction."""
    for ring in (0, 10), (10, 30), (30, 60), (0, 60):
        for leakage in False, True:
            options = {"align": "radial", "center": SOURCE, "leakage": leakage}
            (row,) = jaxleak.measure_aperture(observed(), aperture=ring, **options).summary()[
                "rows"
            ]
            say(f"{ring} arcsec, {'after' if leakage else 'before'}", row, "q", "u")


def halo():
    """The background's slope: with all times, screened, and with a halo round the source."""
    print(f"  --no-screen: {slopes(jaxleak.fit_events(observed(screen=False)))}")
    print(f"  screened: {slopes(plain := jaxleak.fit_events(observed(), center=SOURCE))}")
    sky = jaxleak.SkyGrid(jaxleak.Grid((95, 95), 6.0), *SOURCE)
    king = jaxleak.SkyImage((1 + (np.hypot(*sky.grid.coordinates()) / 60) ** 2) ** -1.5, sky.wcs)
    fit = jaxleak.fit_events(observed(), intensity=king, point_sources=[SOURCE], radius=280)
    counts = sum(fit.values[f"source.counts[du{du}]"] for du in (1, 2, 3))
    gain = fit.log_likelihood - plain.log_likelihood
    print(f"  with a halo of {counts:.0f} counts, which gains {gain:.0f} in ln L: {slopes(fit)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxleak.JaxleakWarning)
    run([jobs, model, radial, halo])
