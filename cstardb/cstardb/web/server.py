"""`cstardb serve`: listens, and runs the application."""

import ipaddress
import logging
import os
import socket
from collections.abc import Iterable
from contextlib import closing, suppress

import uvicorn

from cstardb.errors import CstardbError
from cstardb.web.application import application
from cstardb.web.site import Site

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def serve(
    url: str | os.PathLike[str] | None = None,
    *,
    port: int = 8000,
    host: str = "127.0.0.1",
    allowed_hosts: Iterable[str] = (),
) -> None:
    """Serve read-only web pages of a catalogue, until interrupted.

    There is no login. Requests must address the server as localhost, as `host`, or by one of `allowed_hosts`.
    """
    with closing(Site(url)) as site, _listening(host, port) as listener:
        address, port = listener.getsockname()[:2]
        names, place = {*_LOOPBACK, host, address, *allowed_hosts}, ipaddress.ip_address(address)
        if place.is_unspecified:
            names.add(host := socket.gethostname())
        say = logging.getLogger("cstardb").warning
        say(
            f"Serving {site.database.name} at http://{f'[{host}]' if ':' in host else host}:{port}/ until Ctrl-C."
        )
        if not place.is_loopback:
            say("warning: there is no login, so whoever can reach this port can read the whole catalogue")
        settings = uvicorn.Config(
            application(site, names),
            log_level="warning",
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=2,
        )
        with suppress(KeyboardInterrupt):
            uvicorn.Server(settings).run([listener])


def _listening(host: str, port: int) -> socket.socket:
    if not host:
        raise CstardbError("the host is empty; 0.0.0.0 listens on all addresses")
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError, TypeError) as error:
        cause = os.strerror(number) if (number := getattr(error, "errno", None) or 0) > 0 else error
        raise CstardbError(
            f"cannot listen on port {port} of {host}: {cause}; choose another --port or --host"
        ) from None
