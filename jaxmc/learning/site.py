"""A model of one site: the power that its channels share, over angles and delays."""

import json
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxmc.estimators.auto.auto import Auto
from jaxmc.estimators.auto.candidates import blended
from jaxmc.estimators.base import Estimator, Names
from jaxmc.estimators.gaussian.gaussian import OVERSAMPLING
from jaxmc.estimators.gaussian.shared_spectrum import can_turn, under_spectrum
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.files.errors import FilePath
from jaxmc.learning.archive import check_arrays, write_archive
from jaxmc.learning.array_files import packed, unpacked
from jaxmc.link.arrays import AntennaArray, as_array
from jaxmc.link.checks import whole_number
from jaxmc.link.geometry import Geometry, check_band_size
from jaxmc.link.observation import AnyObservation, channel_shape
from jaxmc.link.pytree import TRACED, register_pytree
from jaxmc.link.scan import AngleGrid

CONTENT = "site"


@register_pytree
@dataclass(frozen=True, eq=False, repr=False)
class Site(Estimator):
    """What `learn_site` returns: a method for its own arrays and band, on any pilots.

    It blends the posterior under its spectrum with `auto`, by their predicted errors. A channel
    that does not fit the spectrum gets `auto` alone.
    """

    spectrum: Any = field(metadata=TRACED)
    _auto: Auto = field(metadata=TRACED)
    _link: Geometry
    _turned: bool = False  # whether the spectrum is of polarisations turned by 45 degrees
    _record: str = "{}"  # JSON, because a pytree's constants must be hashable
    _stops_early: ClassVar[bool] = True
    _staged: ClassVar[bool] = True
    _differentiable: ClassVar[bool] = False

    @classmethod
    def _of(
        cls, spectrum: np.ndarray, auto: Auto, link: Geometry, turned: bool, report: dict[str, Any]
    ) -> "Site":
        wideband = link.subcarriers is not None
        return cls(
            spectrum,
            auto,
            link,
            turned,
            json.dumps(report),
            rx_shape=link.rx,
            tx_shape=link.tx,
            wideband=wideband,
        )

    @property
    def report(self) -> dict[str, Any]:
        """`channels`, and on held-out pilots the errors `site_db` and `auto_db`, and `gain_db`."""
        return json.loads(self._record)

    def __repr__(self) -> str:
        return f"Site({self._link.rx}; {self._link.tx})"

    def _geometry(self, observation: AnyObservation) -> Geometry:
        link, shape = self._link, channel_shape(observation)
        if self.wideband != (link.subcarriers is not None):
            raise ValueError("This site was learned on single subcarriers. Leave out wideband.")
        if shape[-len(link.channel_shape) :] != link.channel_shape:
            raise ValueError(
                f"This site was learned on channels of shape {link.channel_shape}, which does not "
                f"fit {shape}. Check the axes, or learn a site on these pilots."
            )
        for name, own in zip(("rx_shape", "tx_shape"), link, strict=True):
            given = as_array(name, getattr(self, name))
            # A bare count is only the default of callers that know no better.
            if given not in (own, AntennaArray(own.elements)):
                raise ValueError(f"This site's {name} is {own}, not {given}. Leave {name} out.")
        return link

    def _estimate(self, observation: AnyObservation, geometry: Geometry, names: Names) -> Outputs:
        def with_site(own: Candidate, setting: Setting) -> Candidate:
            return blended(
                own,
                under_spectrum(
                    self.spectrum, setting, geometry, own.noise_var, turned=self._turned
                ),
            )[0]

        return self._auto._estimate(observation, geometry, names, with_site)


def save_site(site: Site, path: FilePath) -> None:
    header, tables = packed((site._link.rx, site._link.tx))
    header |= {"subcarriers": site._link.subcarriers, "turned": site._turned, "report": site.report}
    write_archive(
        path, CONTENT, header, tables | {"spectrum": np.asarray(site.spectrum, np.float32)}
    )


def stored_site(
    header: dict[str, Any], tables: dict[str, np.ndarray], auto: Auto, path: FilePath
) -> Site:
    arrays = unpacked(header, tables, path)
    try:
        bands, spectrum = header["subcarriers"], tables["spectrum"]
        link = Geometry(*arrays, None if bands is None else whole_number("subcarriers", bands))
        check_band_size(link)
        like = np.broadcast_to(np.float32(0), AngleGrid(link, OVERSAMPLING).size)
        check_arrays({"spectrum": spectrum}, {"spectrum": like})
        if spectrum.min() < 0 or not spectrum.any():
            raise ValueError("its spectrum is not positive")
        return Site._of(
            spectrum,
            auto,
            link,
            header["turned"] is True and can_turn(link),
            dict(header["report"]),
        )
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(
            f"The site file {path} is damaged: {cause}. Copy or learn it again."
        ) from None
