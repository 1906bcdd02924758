"""`cstardb serve`: listens, and runs the application."""

import ipaddress
import logging
import os
import socket
import sys
from collections.abc import Iterable
from contextlib import closing, suppress

import uvicorn

from cstardb.errors import CstardbError
from cstardb.web.application import application
from cstardb.web.site import Site
from cstardb.web.token import PARAMETER, Token

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def serve(
    url: str | os.PathLike[str] | None, *, port: int, host: str, allowed_hosts: Iterable[str], token: bool
) -> None:
    with closing(Site(url)) as site, _listening(host, port) as listener:
        address, port = listener.getsockname()[:2]
        names, place = {*_LOOPBACK, host, address, *allowed_hosts}, ipaddress.ip_address(address)
        if place.is_unspecified:
            names.add(host := socket.gethostname())
        secret = Token() if token else None
        link = f"http://{f'[{host}]' if ':' in host else host}:{port}/"
        link += f"?{PARAMETER}={secret.text}" if secret else ""
        # Not through the logger, which may keep it in a file.
        print(f"Serving {site.database.name} at {link} until Ctrl-C.", file=sys.stderr, flush=True)
        if not place.is_loopback:
            risk = "can listen on the network" if secret else "can reach this port"
            logging.getLogger("cstardb").warning(f"warning: whoever {risk} can read the whole catalogue")
        settings = uvicorn.Config(
            application(site, names, secret),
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
