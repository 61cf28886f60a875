"""Which machine a shard runs on. Pure."""

from collections import Counter
from collections.abc import Sequence

from roamfs.actors.runtime.actor import Machine
from roamfs.storage.volume.cluster_map import NodeAddress


def machine_at(node: NodeAddress, machines: Sequence[Machine], avoiding: str | None = None) -> Machine | None:
    """By address, or else by a host name that no other has.

    For a while after a node restarts, Ray lists its former self too. That is the one to avoid.
    """
    found = [m for m in machines if (m.address == node.address if node.address else m.is_home)]
    if node.address and not found and len(namesakes := [m for m in machines if m.name == node.name]) == 1:
        found = namesakes
    return min(found, key=lambda machine: machine.id == avoiding, default=None)


def emptiest(machines: Sequence[Machine], taken: Sequence[NodeAddress]) -> NodeAddress:
    load = Counter(machine.address for node in taken if (machine := machine_at(node, machines)))
    chosen = min(machines, key=lambda machine: (load[machine.address], machine.is_home, machine.address))
    if any(machine.is_home and machine.address == chosen.address for machine in machines):
        return NodeAddress()
    is_telling = all(other.name != chosen.name or other.address == chosen.address for other in machines)
    return NodeAddress(chosen.address, chosen.name if is_telling else "")
