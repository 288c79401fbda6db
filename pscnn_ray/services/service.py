"""An address leads to a service, and that to the tiles which it offers around a boundary."""

from dataclasses import replace
from typing import NamedTuple

import shapely

from pscnn_ray.errors import InputError
from pscnn_ray.services.address import Address
from pscnn_ray.services.capabilities import Capabilities, Refusal, ask
from pscnn_ray.services.client import Client
from pscnn_ray.services.tiling import Tiling
from pscnn_ray.services.wms import wms_tiling
from pscnn_ray.services.wmts import wmts_tiling
from pscnn_ray.services.xyz import xyz_tiling


class Service(NamedTuple):
    """A WMS, WMTS or XYZ service."""

    address: Address
    # An XYZ service has no offer, nor has a WMS that keeps its capabilities to itself.
    offer: Capabilities | None

    def tiling(self, client: Client, boundary: shapely.Geometry, gsd: float, crs: str | None) -> Tiling:
        """Return the tiles nearest to `gsd` metres a pixel. The boundary is in degrees."""
        if not 0.02 <= gsd <= 2:
            raise InputError(
                f"{client.name}: needs a resolution of 0.02 to 2 metres a pixel (give --gsd 0.2)"
            )
        if self.address.kind == "xyz":
            return xyz_tiling(self.address, client, boundary.representative_point(), gsd)
        if self.offer and self.offer.kind == "wmts":
            return wmts_tiling(self.address, self.offer, boundary.centroid, gsd, crs)
        return wms_tiling(self.address, self.offer, boundary.centroid, gsd, crs)


def service_at(address: Address) -> Service | None:
    """Ask the server what it is. Return `None` if the address turns out to be a file's."""
    if address.kind == "xyz":
        return Service(address, None)
    answer = ask(address)
    if not isinstance(answer, Refusal):
        return Service(replace(address, kind=answer.kind), answer)
    if answer.is_file or address.kind is None:
        return None
    if address.kind == "wms" and "layers" in address.said:
        return Service(address, None)
    raise Client(address.name).fault(answer.cause)
