"""What every request passes first. A route needs a login unless it is named here."""

from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from controller.web.logins import Logins, Visitor
from protocol.errors import InputError
from runtime.broker import is_loopback

# The page's own files, which hold no data, and what probes and Prometheus ask for.
OPEN = {"/", "/static", "/login", "/logout", "/healthz", "/metrics"}
POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'"
HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}


class Guard:
    def __init__(self, logins: Logins | None, feeder: str) -> None:
        self.logins = logins
        self.cookie = f"feederflex-{feeder}"  # Browsers share cookies between a host's ports.
        self.on_loopback = True

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # Another site's page can reach a loopback port, by pointing its own name at it.
        if self.on_loopback and not is_loopback(_host_of(request)):
            raise web.HTTPForbidden(text="On loopback, ask for localhost or a loopback address.\n")
        if self.logins and (resource := request.match_info.route.resource):
            acts = request.method not in ("GET", "HEAD")
            if acts and not _from_our_page(request):
                raise web.HTTPForbidden(text="Only the dashboard's own page may ask for this.\n")
            if resource.canonical not in OPEN:
                visitor = request["visitor"] = self.logins.visitor(self.token(request))
                if visitor is None:
                    raise web.HTTPUnauthorized(text="Log in first.\n")
                if acts and visitor.role != "operator":
                    raise web.HTTPForbidden(text="A viewer may only watch.\n")
        try:
            return await handler(request)
        except InputError as error:
            raise web.HTTPUnprocessableEntity(text=f"{error}\n") from None

    async def add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        """A page that takes orders must not be framed, where a click on it could be stolen."""
        response.headers.update(HEADERS)
        unframed = "; frame-ancestors 'none'" if self.logins else ""
        response.headers["Content-Security-Policy"] = POLICY + unframed
        if visitor_of(request):
            response.headers["Cache-Control"] = "no-store"

    def token(self, request: web.Request) -> str:
        return request.cookies.get(self.cookie, "")


def visitor_of(request: web.Request) -> Visitor | None:
    """None on an open route, and where no users are set up."""
    visitor: Visitor | None = request.get("visitor")
    return visitor


def _from_our_page(request: web.Request) -> bool:
    """No form can send JSON, and a browser says where a script's request comes from."""
    if request.content_type != "application/json":
        return False
    if site := request.headers.get("Sec-Fetch-Site"):  # It holds behind a proxy too.
        return site == "same-origin"
    try:
        origin = request.headers.get("Origin")
        return origin is None or urlsplit(origin).netloc == request.host
    except ValueError:
        return False


def _host_of(request: web.Request) -> str:
    try:
        return request.url.host or ""
    except ValueError:
        return ""
