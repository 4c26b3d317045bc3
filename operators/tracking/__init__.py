"""Sites that see parts of a stream, and a coordinator that follows the whole on little traffic.

No I/O and no clock: the caller carries reports one way and thresholds the other.

>>> protocol = Protocol("items", "p2", epsilon=0.1, sites=2)
>>> site, centre = site_for(protocol), coordinator_for(protocol)
>>> centre.receive(site.update(["a", "b", "a"]) + site.flush())
>>> centre.bounds("a")
(2.0, 2.0)
"""

from sketchpipe.operators.tracking._coordinator import Coordinator
from sketchpipe.operators.tracking._item_coordinator import ItemCoordinator
from sketchpipe.operators.tracking._item_site import ItemSite
from sketchpipe.operators.tracking._protocol import PROTOCOLS, Protocol
from sketchpipe.operators.tracking._report import Report, Threshold
from sketchpipe.operators.tracking._row_coordinator import RowCoordinator
from sketchpipe.operators.tracking._row_site import RowSite
from sketchpipe.operators.tracking._site import TrackingSite

__all__ = [
    "PROTOCOLS",
    "Coordinator",
    "ItemCoordinator",
    "ItemSite",
    "Protocol",
    "Report",
    "RowCoordinator",
    "RowSite",
    "Threshold",
    "TrackingSite",
    "coordinator_for",
    "site_for",
]


def coordinator_for(protocol: Protocol) -> RowCoordinator | ItemCoordinator:
    """An empty coordinator. It is a sketch, and `loads` opens its bytes."""
    cls = RowCoordinator if protocol.kind == "rows" else ItemCoordinator
    return cls(protocol=protocol.name, epsilon=protocol.epsilon, sites=protocol.sites)


def site_for(protocol: Protocol, seed: int | None = None) -> RowSite | ItemSite:
    """A new site. A seed decides its id too, so no two sites of a coordinator may share one."""
    return RowSite(protocol, seed) if protocol.kind == "rows" else ItemSite(protocol, seed)
