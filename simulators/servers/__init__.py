"""Real Modbus TCP and OPC UA servers in front of simulated equipment."""

from simulators.servers.ports import on_free_ports
from simulators.servers.site import DeviceServers

__all__ = ["DeviceServers", "on_free_ports"]
