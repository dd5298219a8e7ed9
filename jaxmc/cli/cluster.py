"""Joining the other processes of a cluster."""

import ipaddress
import os
import socket

_BIND_VARIABLE = "JAX_COORDINATOR_BIND_ADDRESS"


def join(address: str, processes: int, number: int) -> None:
    import jax

    # That service catches SIGTERM, and leaves it to the program to ask whether it came.
    jax.config.update("jax_enable_preemption_service", False)
    bind = _bind_address(address) if number == 0 else None
    jax.distributed.initialize(address, processes, number, coordinator_bind_address=bind)


def _bind_address(address: str) -> str:
    """Where process 0 listens. Told nothing, JAX would listen on every interface."""
    if chosen := os.environ.get(_BIND_VARIABLE):
        return chosen
    host, _, port = address.rpartition(":")
    if _is_loopback_only_here(host.strip("[]")):
        raise ValueError(
            f"This machine takes {host} for its loopback, which other machines cannot reach. Give "
            f"its address instead, as --coordinator IP:{port} or {_BIND_VARIABLE}=IP:{port}. "
            f"On a single machine, use --coordinator localhost:{port}."
        )
    return address


def _is_loopback_only_here(host: str) -> bool:
    """Debian and Ubuntu give a machine's own name the address 127.0.1.1."""
    if "localhost" in host.lower():
        return False
    try:
        ipaddress.ip_address(host)
        return False
    except ValueError:
        pass
    try:
        found = {str(entry[4][0]) for entry in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError) as error:
        raise ValueError(f"--coordinator names {host!r}, which is unknown: {error}.") from None
    return all(ipaddress.ip_address(number).is_loopback for number in found)
