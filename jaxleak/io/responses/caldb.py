"""Choose a detector's response files, by kind and date, among those that a user gives."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

from astropy.io.fits import Header

from jaxleak.errors import InputError
from jaxleak.io import mission
from jaxleak.io.events.effects import Effects, names_gray_filter
from jaxleak.io.fits_files import Paths, as_list, as_path, fits_in, keyword
from jaxleak.io.responses.curves import Curve, Responses, read_curve, read_rmf, read_vignetting
from jaxleak.io.responses.epochs import Epoch
from jaxleak.io.responses.kinds import Entry, modulation_of, on_axis_share, paired, read_entry
from jaxleak.model.detector import built_in_rmf, built_in_vignetting

Table = TypeVar("Table")

_UNUSED = re.compile(r"_(psf|tow|chrgparams|evt[12]|att|expmap2?)[_.]|alpha075simple.*\.mrf")
_RELEASED = re.compile(r"ixpe_d\d_\w+_v?\d{2,3}\.[am]rf")  # the name of an area in a CALDB
# An aperture leaves less than this of the on-axis area, and tilts it by less than that factor.
_LOW_AREA, _TILT = 0.95, 2.0


def ixpeobssim_folder() -> Path | None:
    """The response files of the installed ixpeobssim, found without importing it."""
    spec = find_spec("ixpeobssim")
    return Path(spec.origin).parent / "caldb" if spec and spec.origin else None


def _in_folder(folder: Path, du: int, gray: bool) -> list[Entry]:
    """The detector's files for this filter. One that cannot be used is passed over."""
    entries = []
    for file in fits_in(folder, "**/*"):
        other = mission.detector([], file) not in (None, du) or ("gray" in file.name and not gray)
        if other or _UNUSED.search(file.name):
            continue
        try:
            entries.append(read_entry(file))
        except InputError as error:
            mission.warn(f"a file in {folder} is skipped: {error}")
    return [e for e in entries if e and (e.kind not in ("arf", "mrf") or e.gray == gray)]


def _entries(caldb: Paths, du: int, gray: bool) -> tuple[list[Entry], list[Entry]]:
    """The detector's files: those named one by one, and those in the folders named."""
    named, found = [], []
    for item in as_list(caldb):
        place = ixpeobssim_folder() if isinstance(item, str) and item == "ixpeobssim" else item
        if place is None:
            raise InputError("ixpeobssim is not installed: install it, or name response files")
        path = as_path(place)
        if path.is_dir():
            found += _in_folder(path, du, gray)
        elif entry := read_entry(path):
            named.append(entry)
        else:
            raise InputError(
                f"{path} is not a response file: give an ARF, MRF, RMF, modulation factor or "
                "vignetting"
            )
    named, found = (paired([e for e in group if e.du in (None, du)]) for group in (named, found))
    if not named and not found:
        raise InputError(
            f"no response file given is for DU{du} with the {'gray' if gray else 'open'} filter: "
            f"add its files, or leave DU{du} out with --du"
        )
    return named, found


def _valid(entries: list[Entry], date: datetime | None) -> Entry:
    """The latest entry that starts no later than `date`, in its highest version."""
    valid = [e for e in entries if date is None or e.start <= date]
    if not valid:
        valid = [e for e in entries if e.start == min(e.start for e in entries)]
        mission.warn(f"{valid[0].path.name} is used, though valid only after the observation")
    elif date is None and len({e.start for e in valid}) > 1:
        mission.warn("the events have no date (DATE-OBS), so the latest responses are used")
    valid.sort(key=lambda e: (e.start, e.version, e.du is not None, str(e.path)))
    best = valid[-1]
    for other in valid[:-1]:
        tied = (other.start, other.version, other.du) == (best.start, best.version, best.du)
        if tied and other.path.read_bytes() != best.path.read_bytes():
            raise InputError(f"{other.path} and {best.path} are equally valid: name one of them")
    return best


@dataclass(frozen=True)
class _ResponseChoice:
    """The files to choose from. Those `named` go before those `found` in folders."""

    named: list[Entry]
    found: list[Entry]
    date: datetime | None
    epochs: tuple[Epoch | None, ...]

    def on_axis(self) -> _ResponseChoice:
        """Without the areas of one aperture, as the model applies the PSF and the vignetting."""
        unfit = [e for e in self.named + self.found if e.kind == "arf" and self.of_aperture(e)]
        named, found = ([e for e in group if e not in unfit] for group in (self.named, self.found))
        if unfit and (unfit[0] in self.named or not any(e.kind == "arf" for e in named + found)):
            mission.warn(
                f"{unfit[0].path} is the area of an aperture, and jaxleak applies the PSF and the "
                "vignetting itself, so an on-axis area takes its place: give the CALDB's ARF"
            )
        return replace(self, named=named, found=found)

    def of_aperture(self, entry: Entry) -> bool:
        """Whether an ARF or MRF holds vignetting and a share of the PSF, as ixpecalcarf's do."""
        if entry.of_aperture or _RELEASED.match(entry.path.name):
            return entry.of_aperture
        share = on_axis_share(entry, self.epochs)
        return bool(0 < share.max() < min(_LOW_AREA, _TILT * share.min()))

    def area_under(self, mrf: Entry) -> Entry | None:
        """The ARF that `mrf` was made from. With any other, their ratio would not be μ."""
        twins = [e for e in self.named + self.found if e.path == mrf.path.with_suffix(".arf")]
        if not (arf := next(iter(twins), None) or self.file("arf", mrf.weighting)):
            return None
        if twins or self.of_aperture(arf) == self.of_aperture(mrf):
            return arf
        ratio = on_axis_share(mrf, self.epochs) / on_axis_share(arf, self.epochs)
        return arf if abs(ratio.mean() - 1) < 1 - _LOW_AREA else None

    def file(self, kind: str, *weightings: str) -> Entry | None:
        """The valid file of this kind, for the first of the `weightings` that has any."""
        for weighting in weightings:
            for group in (self.named, self.found):
                if entries := [e for e in group if (e.kind, e.weighting) == (kind, weighting)]:
                    return _valid(entries, self.date)
        return None

    def modulation(self, *weightings: str) -> tuple[Curve | None, Entry | None]:
        """μ from its own file, or else from an MRF."""
        kinds = {entry.kind for entry in self.named if entry.weighting in weightings}
        only_mrf = kinds & {"mu", "mrf"} == {"mrf"}
        if not only_mrf and (entry := self.file("mu", *weightings)):
            curve = read_curve(entry.path)
        elif not (entry := self.file("mrf", *weightings)):
            return None, None
        elif arf := self.area_under(entry):
            curve = modulation_of(entry, arf)
        else:
            raise InputError(
                f"{entry.path} is the area times the modulation factor: give its ARF too, "
                "of the same aperture"
            )
        if curve.value.max() > 1 + 1e-6:
            raise InputError(
                f"{entry.path} gives a modulation factor above 1: check that it is not an area"
            )
        return curve, entry

    def table(
        self, kind: str, read: Callable[[Path], Table], weightings: Sequence[str] = ("none", "neff")
    ) -> tuple[Table | None, Entry | None]:
        """The RMF or the vignetting. A folder's file that cannot be read gives way to the next."""
        while entry := self.file(kind, *weightings):
            try:
                return read(entry.path), entry
            except InputError as error:
                if entry in self.named:
                    raise
                mission.warn(f"a file in {entry.path.parent} is skipped: {error}")
                self.found.remove(entry)
        return None, None


def _choice(
    caldb: Paths | None,
    du: int,
    recon: str,
    headers: Sequence[Header],
    gray: bool,
    epoch: Epoch | None,
) -> _ResponseChoice:
    named, found = ([], []) if caldb is None else _entries(caldb, du, gray)
    date = mission.observation_date(headers)
    if name := re.fullmatch(r"ixpe:([a-z]+\d*)\w*:v(\d+)", str(keyword(headers, "IRFNAME"))):
        exact = [e for e in found if f"_{name[1]}_" in e.path.name and e.version == int(name[2])]
        found, date = (exact, datetime.max) if exact else (found, date)
    if recon == "nn":  # a folder's modulation factors are for Moments tracks
        found = [entry for entry in found if entry.kind not in ("mu", "mrf")]
    return _ResponseChoice(
        named, found, date, (epoch, Epoch.of(du, mission.observation_date(headers)))
    )


def find_responses(
    caldb: Paths | None,
    du: int,
    recon: str,
    headers: Sequence[Header] = (),
    effects: Effects = Effects(),
) -> Responses:
    """The responses of detector `du` for the observation that `headers` describe.

    A set that `headers` name in IRFNAME goes before that of their date.
    `caldb` is None, ``"ixpeobssim"``, a folder, a file, or a list of these. The built-in
    vignetting and RMF stand in for missing files, if `effects` has them.
    """
    gray = effects.gray_filter or names_gray_filter(headers)
    gray &= "gray_filter" not in effects.turned_off
    epoch = _epoch(du, headers, effects)
    choice = _choice(caldb, du, recon, headers, gray, epoch)
    on_axis = choice.on_axis()
    area, weighted_area, summed_area = (on_axis.file("arf", w) for w in ("none", "neff", "simple"))
    mu, mu_file = choice.modulation("none")
    weighted_mu, weighted_mu_file = choice.modulation("neff", "simple")
    any_area = area or weighted_area or summed_area
    _warn_of_weighting(any_area if not area else None, weighted_mu_file if not mu else None)
    if any_area and gray and not any_area.gray:
        mission.warn(
            f"the gray filter was in, and {any_area.path} is an area without it: give the gray one"
        )

    vignetting = built_in_vignetting() if effects.vignetting else None
    rmf, weighted_rmf = built_in_rmf() if effects.rmf else None, None
    files = {"area": area, "mu": mu_file}
    files |= {"mu_weighted": weighted_mu_file, "area_weighted": weighted_area}
    files["area_summed"] = summed_area
    if "vignetting" not in effects.turned_off:
        own_vignetting, files["vignetting"] = choice.table("vignetting", read_vignetting)
        vignetting = own_vignetting or vignetting
    if "rmf" not in effects.turned_off:
        own_rmf, files["rmf"] = choice.table("rmf", read_rmf)
        weighted_rmf, files["rmf_weighted"] = choice.table("rmf", read_rmf, ["neff"])
        rmf = own_rmf or rmf
    return Responses(
        recon,
        read_curve(area.path) if area else None,
        mu,
        weighted_mu,
        vignetting,
        rmf,
        read_curve(weighted_area.path) if weighted_area else None,
        {name: str(entry.path) for name, entry in files.items() if entry},
        gray_filter=area.gray if area else gray or any(e.gray for e in choice.named),
        weighted_rmf=weighted_rmf,
        epoch=epoch,
        summed_area_curve=read_curve(summed_area.path) if summed_area else None,
    )


def _epoch(du: int, headers: Sequence[Header], effects: Effects) -> Epoch | None:
    """That of flight data, or the one that xpobssim names. Our simulator has no epochs."""
    if not effects.xpobssim:
        return (
            Epoch.of(du, mission.observation_date(headers)) if headers and effects.flown else None
        )
    named = re.search(r"obssim(\d{8})", str(keyword(headers, "IRFNAME")))
    return Epoch.of(du, named and mission.parse_date(named[1]))  # type: ignore[arg-type]


def _warn_of_weighting(area: Entry | None, mu: Entry | None) -> None:
    """Each is a file for weighted events, beside which there is none for the others."""
    lacking = [name for name, entry in (("area", area), ("modulation factor", mu)) if entry]
    if entry := mu or area:
        mission.warn(
            f"{entry.path} holds only for events weighted by W_MOM (--weights w_mom)"
            f"{'' if entry.stated else ', by its numbers'}: all others get the built-in "
            f"{' and '.join(lacking)}"
        )
