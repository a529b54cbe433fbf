"""An OAuth 1.0a server in which oauthlib does all the checking.

It reads one request a line from stdin, and writes one reply a line, both as JSON.
The arguments are the client's key and secret.
"""

import json
import sys

from oauthlib.oauth1 import RequestValidator, WebApplicationServer
from oauthlib.oauth1 import ResourceEndpoint as Resources

KEY, SECRET = sys.argv[1:]


class Records(RequestValidator):
    """What the server has issued and seen."""

    dummy_client = dummy_request_token = dummy_access_token = "unknown"

    def __init__(self):
        self.temporary, self.granted, self.stamps = {}, {}, set()

    def validate_client_key(self, key, request):
        return key == KEY

    def get_client_secret(self, key, request):
        return SECRET

    def validate_timestamp_and_nonce(self, key, timestamp, nonce, request, **tokens):
        is_new = (timestamp, nonce) not in self.stamps
        self.stamps.add((timestamp, nonce))
        return is_new

    def save_request_token(self, token, request):
        self.temporary[token["oauth_token"]] = {**token, "callback": request.redirect_uri}

    def verify_request_token(self, token, request):
        return token in self.temporary

    def validate_request_token(self, key, token, request):
        return token in self.temporary

    def get_request_token_secret(self, key, token, request):
        return self.temporary.get(token, {}).get("oauth_token_secret", "")

    def invalidate_request_token(self, key, token, request):
        del self.temporary[token]

    def get_redirect_uri(self, token, request):
        return self.temporary[token]["callback"]

    def save_verifier(self, token, verifier, request):
        self.temporary[token].update(verifier)

    def validate_verifier(self, key, token, verifier, request):
        return verifier == self.temporary.get(token, {}).get("oauth_verifier")

    def save_access_token(self, token, request):
        self.granted[token["oauth_token"]] = token["oauth_token_secret"]

    def validate_access_token(self, key, token, request):
        return token in self.granted

    def get_access_token_secret(self, key, token, request):
        return self.granted.get(token, "")

    def no_realms(self, *args):
        return []

    def allow(self, *args, **kwargs):
        return True

    get_default_realms = get_realms = no_realms
    validate_realms = validate_requested_realms = validate_redirect_uri = allow


def main():
    records = Records()
    server, resources = WebApplicationServer(records), Resources(records)
    legs = {
        "initiate": server.create_request_token_response,
        "authorize": server.create_authorization_response,
        "token": server.create_access_token_response,
    }
    for line in sys.stdin:
        request = json.loads(line)
        if leg := legs.get(request["uri"].split("?")[0].rsplit("/", 1)[1]):
            headers, body, status = leg(**request)
        else:
            is_valid, _ = resources.validate_protected_resource_request(**request)
            headers, body, status = {}, "", 200 if is_valid else 401
        reply = {"status": status, "location": headers.get("Location", ""), "body": body or ""}
        print(json.dumps(reply), flush=True)


main()
