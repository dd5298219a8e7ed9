"""Stored sites."""

from typing import Any

import numpy as np

from jaxmc.estimators.auto.auto import Auto
from jaxmc.estimators.gaussian.joint import FINEST
from jaxmc.estimators.gaussian.shared import Fineness, SiteBasis, can_turn
from jaxmc.files.errors import FilePath
from jaxmc.learning.archive import check_arrays, unpacking, write_archive
from jaxmc.learning.array_files import NEWEST, packed, packed_axes, unpacked, unpacked_axes
from jaxmc.learning.site import Site
from jaxmc.link.checks import whole_number
from jaxmc.link.geometry.geometry import Geometry, check_band_size
from jaxmc.link.geometry.scan import AngleGrid

CONTENT = "site"


def save_site(site: Site, path: FilePath) -> None:
    header, tables = packed((site._link.rx, site._link.tx))
    header |= packed_axes(site._link) | {"report": site.report}
    if site._layout is None:
        header |= site._atoms._asdict()
    else:
        header["block_width"] = site._atoms
        tables |= {name: np.asarray(part) for name, part in site._layout._asdict().items()}
    tables["spectrum"] = np.asarray(site.spectrum, np.float32)
    write_archive(path, CONTENT, header, tables, NEWEST)


def _stored_atoms(header: dict[str, Any], _: Any, link: Geometry) -> tuple[Any, ...]:
    check_band_size(link)
    oversampling = min(whole_number("oversampling", header["oversampling"]), FINEST)
    atoms = Fineness(oversampling, header["turned"] is True and can_turn(link))
    return atoms, None, AngleGrid(link, oversampling).size


def _stored_beams(
    header: dict[str, Any], tables: dict[str, np.ndarray], link: Geometry
) -> tuple[Any, ...]:
    layout = SiteBasis(*(tables[name] for name in SiteBasis._fields))
    rx, tx = (array.elements for array in link)
    columns = 1 if layout.tx_beams.size == 1 else tx
    vectors = (np.zeros(part.size, np.float32) for part in layout[:2])
    like = SiteBasis(*vectors, *(np.zeros((count, count), np.complex64) for count in (rx, columns)))
    check_arrays(layout._asdict(), like._asdict())
    shape = rx * columns, layout.dopplers.size, tx // columns, layout.delays.size
    return whole_number("block_width", header["block_width"]), layout, shape


def stored_site(
    header: dict[str, Any], tables: dict[str, np.ndarray], auto: Auto, path: FilePath
) -> Site:
    arrays = unpacked(header, tables, path)
    with unpacking(f"The site file {path}", "Copy or learn it again."):
        link, spectrum = Geometry(*arrays, outer=unpacked_axes(header)), tables["spectrum"]
        stored = _stored_beams if "block_width" in header else _stored_atoms
        atoms, layout, shape = stored(header, tables, link)
        check_arrays({"spectrum": spectrum}, {"spectrum": np.broadcast_to(np.float32(0), shape)})
        if spectrum.min() < 0 or not spectrum.any():
            raise ValueError("its spectrum is not positive")
        return Site._of(spectrum, auto, link, atoms, dict(header["report"]), layout)
