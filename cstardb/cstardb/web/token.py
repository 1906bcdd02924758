"""Keeps other users of the machine out: a visitor shows a random token in the URL once, and then in a cookie."""

import hashlib
import secrets

from starlette.requests import Request
from starlette.responses import Response

PARAMETER = "token"


class Token:
    def __init__(self) -> None:
        self.text = secrets.token_hex(24)

    def is_in(self, request: Request) -> bool:
        shown = (*request.query_params.getlist(PARAMETER), *request.cookies.values())
        return any(secrets.compare_digest(x.encode(errors="replace"), self.text.encode()) for x in shown)

    def hand_over(self, request: Request, response: Response) -> None:
        if PARAMETER in request.query_params:
            # Browsers share cookies between ports, and a tunnel or a proxy changes the port that they see.
            place = f"{request.headers['host']} {request.scope['server']}"
            name = f"cstardb-{hashlib.sha256(place.encode()).hexdigest()[:12]}"
            response.set_cookie(name, self.text, httponly=True, samesite="lax")
