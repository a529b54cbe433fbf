"""Reads OTLP with OpenTelemetry's own definitions, and prints each export as JSON."""

import gzip
import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer

from google.protobuf.json_format import MessageToDict
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import (
    ExportTraceServiceRequest,
)


class Collector(BaseHTTPRequestHandler):
    def do_POST(self):
        assert (self.path, self.headers["Content-Type"]) == ("/v1/traces", "application/x-protobuf")
        assert (self.headers["Content-Encoding"], self.headers["Api-Key"]) == ("gzip", "a b=")
        export = ExportTraceServiceRequest.FromString(
            gzip.decompress(self.rfile.read(int(self.headers["Content-Length"])))
        )
        size = export.ByteSize()
        export.DiscardUnknownFields()
        assert export.ByteSize() == size
        with open("exports", "a") as file:
            print(json.dumps(MessageToDict(export)), file=file)
        self.send_response(200)
        self.end_headers()


HTTPServer(("127.0.0.1", int(sys.argv[1])), Collector).serve_forever()
