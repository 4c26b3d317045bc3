"""A loopback stand-in for an OIDC provider, whose signed tokens Apache Kafka can verify."""

import base64
import json
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote_plus

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

CLIENT_ID, CLIENT_SECRET = "app", "s3cret of:the+client"
ISSUER, AUDIENCE = "stand-in", "kafka"


def _encode(data):
    data = data if isinstance(data, bytes) else json.dumps(data).encode()
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


class TokenEndpoint:
    """Set `reply` to a status and a body for it to answer so, and clear `awake` to have it hang."""

    def __init__(self, certificates, lifetime_s=300):
        self.lifetime_s = lifetime_s
        self.reply = None
        self.awake = threading.Event()
        self.awake.set()
        self.forms, self.tokens = [], []
        self.expiry = 0
        """Of the last token."""
        self._key = rsa.generate_private_key(65537, 2048)
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.endpoint = self
        self._server.handle_error = lambda *_: None  # A client that gave up.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificates.server)
        self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.url = f"https://127.0.0.1:{self._server.server_port}/token"
        self.settings = {
            "security_protocol": "SASL_SSL",
            "sasl_mechanism": "OAUTHBEARER",
            "ssl_ca_file": certificates.ca,
            "oauth_token_url": self.url,
            "oauth_ca_file": certificates.ca,
            "oauth_client_id": CLIENT_ID,
            "oauth_client_secret": CLIENT_SECRET,
        }
        """A `[kafka]` section."""
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.awake.set()
        self._server.shutdown()
        self._server.server_close()

    def key_set(self):
        """The JWKS."""
        modulus = self._key.public_key().public_numbers().n.to_bytes(256)
        key = {"kty": "RSA", "alg": "RS256", "kid": "1", "n": _encode(modulus), "e": "AQAB"}
        return json.dumps({"keys": [key]})

    def issue(self, audience=AUDIENCE):
        now = int(time.time())
        self.expiry = now + 1 + self.lifetime_s
        claims = {"iss": ISSUER, "aud": audience, "sub": CLIENT_ID, "iat": now, "exp": self.expiry}
        text = f"{_encode({'alg': 'RS256', 'kid': '1'})}.{_encode(claims)}"
        signature = self._key.sign(text.encode(), padding.PKCS1v15(), hashes.SHA256())
        self.tokens.append(f"{text}.{_encode(signature)}")
        return self.tokens[-1]

    def answer(self, form, authorization):
        self.forms.append(form)
        self.awake.wait(30)
        if self.reply:
            return self.reply
        login = base64.b64decode(authorization.removeprefix("Basic ")).decode().split(":")
        if (login := list(map(unquote_plus, login))) != [CLIENT_ID, CLIENT_SECRET]:
            return 401, {"error": "invalid_client", "error_description": f"not {login}"}
        token = self.issue(form.get("audience", AUDIENCE))
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": self.lifetime_s}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        sent = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        endpoint = self.server.endpoint
        status, answer = endpoint.answer(dict(parse_qsl(sent)), self.headers["authorization"])
        body = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("location", endpoint.url)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST

    def log_message(self, *_):
        pass
