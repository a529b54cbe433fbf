"""The plain example's work, in Python."""

import os

print("Content-Type: text/plain; charset=utf-8\n")
print("Hello from", os.environ["PATH_INFO"])
